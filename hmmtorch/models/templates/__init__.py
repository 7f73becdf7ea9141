"""Template-based recognition by dynamic time warping (DTW)."""
