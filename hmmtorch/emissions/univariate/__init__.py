"""Families of distributions over one feature, and zero inflation."""
