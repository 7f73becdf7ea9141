# @package _global_
# The best system of Peinado, Lopez, Sanchez, Segura and Rubio.
defaults:
  - override /features: liftered_lpc
  - override /model: discrete
  - override /durations: histogram
  - override /rejection: score

model:
  n_states: 7
  scoring: viterbi
train:
  em:
    max_iter: 10
    initialization:
      count_transitions: true
      min_distance: 0.005
      segmental_iter: 15
      n_sampled_frames: 100000
