"""Untrained models, built once a corpus has given its labels."""
