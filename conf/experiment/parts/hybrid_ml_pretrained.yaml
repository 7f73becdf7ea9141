# @package _global_
defaults:
  - encoder_gaussians@_global_
  - _self_

features:
  layers: [0.67, 0.83, 1.0]  # For sentences, higher layers beat those that suit isolated words.
