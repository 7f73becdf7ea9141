# @package _global_
# The recipe with the fewest errors on held-out speakers.
defaults:
  - override /train: short_mce
  - override /augmentation: full

model:
  silence: true
  n_states: 12
