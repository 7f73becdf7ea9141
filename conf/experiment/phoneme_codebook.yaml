# @package _global_
# The system of Zhang, Loke, Togneri and Alder. `hmmtorch reproduce paper=zhang` compares it.
defaults:
  - override /data: an4_letters
  - override /features: mel_bands
  - override /model: phoneme_codebook

features:
  endpointer: null
  analysis:
    high_hz: 5000
model:
  n_states: 5
  max_skip: 1
train:
  em:
    max_iter: 10
    initialization:
      n_sampled_frames: 100000
