# @package _global_
defaults:
  - encoder_gaussians@_global_
