"""Checking sequences, and padding them into typed batches. It knows no file."""
