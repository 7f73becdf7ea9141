# @package _global_
# The recipe with the fewest errors on held-out speakers.
defaults:
  - override /train: mce
  - override /augmentation: full

model:
  silence: true
  n_states: 12
train:
  held_out_fraction: 0
  gradient:
    epochs: 2
