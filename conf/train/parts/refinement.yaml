refit: true  # After the held-out check, train again on everything for the best number of epochs.
discriminative:
  _target_: hmmtorch.workflows.Discriminative
  epochs: 4
  patience: 2
  parameters: null  # Those that move, such as [means, covariances]. By default, all.
  scoring: null  # forward or viterbi, while training. By default, the model's.
