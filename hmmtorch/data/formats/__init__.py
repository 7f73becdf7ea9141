"""Readers of file formats: audio, arrays, manifests, Kaldi folders and label files."""
