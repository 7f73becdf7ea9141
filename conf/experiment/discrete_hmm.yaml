# @package _global_
# The best system of Peinado, Lopez, Sanchez, Segura and Rubio.
defaults:
  - override /features: liftered_lpc
  - override /model: discrete
  - override /durations: counted
  - override /rejection: score

model:
  n_states: 7
  scoring: viterbi
durations:
  states: histogram
  state_weight: 0.7
train:
  em:
    max_iter: 10
    initialization:
      count_transitions: true
      min_distance: 0.005
      segmental_iter: 15
      n_sampled_frames: 100000
