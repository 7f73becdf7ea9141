_target_: hmmtorch.workflows.WordModels
topology: left_to_right  # Or ergodic.
max_skip: 0
force_end: true
silence: false  # true adds a silence state before and after the word, shared by all words.
models_per_word: 1
scoring: forward  # Or viterbi.
class_priors: uniform  # Or empirical, or {label: prior, ...}.
n_states: 10
emissions:  # Called with n_states and the extra keys of the chosen model.
  _partial_: true
