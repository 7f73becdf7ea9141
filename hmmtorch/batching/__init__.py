"""Validating sequences and padding them into batches. No file I/O happens here."""
