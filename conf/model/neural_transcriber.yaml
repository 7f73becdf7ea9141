# A transcriber, and a network that learns to correct its scores in the discriminative stage.
defaults:
  - transcriber
  - parts/network@_here_
  - _self_
