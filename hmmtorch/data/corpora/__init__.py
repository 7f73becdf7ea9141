"""Readers of whole corpora and folder layouts, and a synthetic corpus."""
