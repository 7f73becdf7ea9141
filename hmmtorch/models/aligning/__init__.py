"""Aligning real recordings with transcripts as people write them."""
