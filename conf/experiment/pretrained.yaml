# @package _global_
# HMMs on a pretrained encoder's frames. For sentence labels, pretrained_sentences is used instead.
defaults:
  - override /features: pretrained

model:
  n_states: 7
  max_skip: 1  # A short word may have fewer frames than states.
  silence: true
  n_components: 1
  variance_floor: 0.3
train:
  held_out_fraction: 0.0  # The front end's LDA has seen every training speaker's labels.
