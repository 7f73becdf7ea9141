"""Builders, which create an untrained model once the corpus's labels are known."""
