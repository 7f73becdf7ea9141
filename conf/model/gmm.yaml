_target_: hmmtorch.workflows.WordModels
topology: left_to_right  # Or ergodic.
max_skip: 0
force_end: true
scoring: forward  # Or viterbi.
priors: uniform  # Or empirical, or {label: prior, ...}.

# The keys after this one are its arguments.
emissions:
  _target_: hmmtorch.GaussianMixture
  _partial_: true
n_states: 10
n_components: 8
covariance: diagonal  # Or spherical, full, tied, state_tied.
variance_floor: 0.2  # Of the data's variance. A high floor carries over better to new speakers.
