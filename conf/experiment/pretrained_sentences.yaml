# @package _global_
# Continuous speech on a pretrained encoder's frames.
defaults:
  - continuous
  - override /features: pretrained

features:
  endpointer: null
