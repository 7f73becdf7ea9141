# @package _global_
# Hours of continuous speech, with a lexicon and a language model of any size. Also for alignment.
defaults:
  - override /features: sentence_mfcc
  - override /model: large_vocabulary

features:
  deltas: null  # LDA on spliced frames takes the place of deltas.

train:
  held_out_fraction: 0.0  # Holding speakers out would double the time.
  choose_weights: false
  em:
    method: viterbi
    max_iter: 2
    initialization:
      growth_iter: 3
      max_merge_loss: 700.0  # A lower value gives more states, which overfit the training speakers.
