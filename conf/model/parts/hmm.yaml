_target_: hmmtorch.workflows.WordModels
topology: left_to_right  # Or ergodic.
max_skip: 0
force_end: true
silence: false  # true adds two states, before and after the word, which all words share.
models_per_word: 1
scoring: forward  # Or viterbi.
class_priors: uniform  # Or empirical, or {label: prior, ...}.
n_states: 10
emissions:  # Its arguments are n_states, and the keys that each model adds.
  _partial_: true
