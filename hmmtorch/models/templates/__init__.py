"""Recognition by warping frames onto templates."""
