"""Training template recognizers."""
