"""Training isolated-word recognizers."""
