# @package _global_
# Continuous speech on a pretrained encoder's frames. The model's own LDA follows the PCA.
defaults:
  - override /features: pretrained
  - override /model: large_vocabulary

features:
  endpointer: null
  n_outputs: 384
model:
  splice: 0
  n_projected: 64
  speaker_adaptive: false
  n_components: 2
  variance_floor: 0.3
  lm_weight: 12.0
train:
  held_out_fraction: 0.0
  choose_weights: false
  em:
    method: viterbi
    max_iter: 2
    initialization:
      growth_iter: 3
      max_merge_loss: 700.0
