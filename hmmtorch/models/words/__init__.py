"""Isolated-word recognition."""
