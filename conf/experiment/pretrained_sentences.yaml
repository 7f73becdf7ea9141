# @package _global_
# Continuous speech on a pretrained encoder's frames. The model's own LDA follows the PCA.
defaults:
  - parts/encoder_gaussians
  - override /features: pretrained
  - override /model: large_vocabulary

train:
  held_out_fraction: 0.0
  choose_weights: false
  em:
    method: viterbi
    max_iter: 2
    initialization:
      growth_iter: 3
      max_merge_loss: 700.0
