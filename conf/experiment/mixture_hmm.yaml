# @package _global_
# The best system of Rabiner, Juang, Levinson and Sondhi.
defaults:
  - override /features: lpc
  - override /durations: fraction

model:
  n_states: 5
  max_skip: 1
  n_components: 5
  models_per_word: 2
  scoring: viterbi
  clustering: euclidean
  variance_floor: 0.4
train:
  em:
    max_iter: 6
    initialization:
      word_clustering: dtw
      min_distance: 0.05
      segmental_iter: 6
      growth_iter: 3
