# Gaussian mixtures, and a network that learns to correct their scores in the discriminative stage.
defaults:
  - gmm
  - parts/network@_here_
  - _self_
