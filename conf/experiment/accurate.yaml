# @package _global_
# The recipe with the fewest errors on held-out speakers.
defaults:
  - override /train: mce
  - override /augmentation: full

train:
  held_out_fraction: 0
  gradient:
    epochs: 2
