"""Discriminative training: the loop, its objectives and its optimisers."""
