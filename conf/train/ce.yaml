# For experiment=hybrid: a network that is trained on the ML model's alignments by cross-entropy.
defaults:
  - ml
  - parts/hybrid@_here_
  - _self_

name: ce
