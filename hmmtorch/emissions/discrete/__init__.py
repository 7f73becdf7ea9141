"""Emissions over symbols, counts and codebooks."""
