refit: true  # After held-out validation, retrain on all the data for the best number of epochs.
discriminative:
  _target_: hmmtorch.workflows.Discriminative
  epochs: 4
  patience: 2
  parameters: null  # Parameter groups to update, such as [means, covariances]. By default, all.
  scoring: null  # forward or viterbi, while training. By default, the model's.
  frame_boost: null  # These two are for model=large_vocabulary, where they default to 0.1 and 0.45.
  feature_noise: null
