# Continuous speech: Gaussian mixtures for each phone or, with no lexicon, for each word.
_target_: hmmtorch.workflows.UnitModels
n_states: null  # By default, 3 for a phone and 8 for a word.
context: both  # The neighbours within a word that a phone depends on. Or left, right, none.
silence_prob: 0.5
lm_order: null  # 0, 1 or 2 estimates a language model. By default the data's, or else a bigram.
lm_weight: 12.0  # Training chooses both weights anew, near these, unless train.choose_weights=false.
insertion_penalty: 0.0
acoustic_scale: null  # By default, 1 / lm_weight.
emissions:
  _target_: hmmtorch.GaussianMixture
  _partial_: true
n_components: 8
covariance: diagonal
variance_floor: 0.1
