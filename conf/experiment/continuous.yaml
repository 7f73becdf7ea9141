# @package _global_
# Continuous speech, from any corpus whose labels are sentences.
defaults:
  - override /model: transcriber

features:
  endpointer: null
  pitch: null
  analysis:
    n_coefficients: 13
    n_mels: 26
    range_db: 80
train:
  em:
    initialization:
      growth_iter: 3
