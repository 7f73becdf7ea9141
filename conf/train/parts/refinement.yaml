refit: true  # After held-out validation, retrain on all the data for the best number of epochs.
discriminative:
  _target_: hmmtorch.workflows.Discriminative
  epochs: 4
  patience: 2
  parameters: null  # Parameter groups to update, such as [means, covariances]. By default, all.
  scoring: null  # forward or viterbi, while training. By default, the model's.
