# @package _global_
# Continuous speech, from any corpus whose labels are sentences.
defaults:
  - override /features: sentence_mfcc
  - override /model: transcriber

train:
  em:
    initialization:
      growth_iter: 3
