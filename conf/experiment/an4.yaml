# @package _global_
defaults:
  - continuous
  - override /data: an4
  - override /train: sequence_mmi
  - override /augmentation: full

model:
  n_states: 4  # Letters spelled aloud are spoken slowly.
