# Continuous speech: Gaussian mixtures for each phone or, with no lexicon, for each word.
_target_: hmmtorch.workflows.UnitModels
n_states: null  # By default, 3 for a phone and 8 for a word.
context: both  # Word-internal phone context: both (triphones), left, right or none.
guess: false  # Guess the phones of words that the lexicon lacks. With no lexicon, use letters.
silence_prob: 0.5
lm_order: null  # Estimate an n-gram of this order. By default the corpus's LM, or a bigram.
lm_weight: 12.0  # This and the penalty are starting values, tuned if train.choose_weights=true.
insertion_penalty: 0.0
acoustic_scale: null  # By default, 1 / lm_weight.
beam: null  # By default, 12 * lm_weight. If unset, a small vocabulary is searched exactly.
max_active: null  # The most states in the beam. By default, 5,000.
emissions:
  _target_: hmmtorch.GaussianMixture
  _partial_: true
n_components: 8
covariance: diagonal
variance_floor: 0.1
