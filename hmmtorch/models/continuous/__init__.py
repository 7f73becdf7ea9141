"""Continuous speech recognition."""
