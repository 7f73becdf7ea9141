"""Training continuous speech recognizers."""
