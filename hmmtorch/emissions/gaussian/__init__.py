"""Gaussian mixtures, and their heavy-tailed relatives."""
