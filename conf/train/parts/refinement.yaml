held_out_fraction: 0.2  # Of the training speakers, to pick the best epoch. 0 runs them all.
refit: true  # Then train again on everything, for that many epochs.
gradient:
  _target_: hmmtorch.training.GradientDescent
  epochs: 4
  patience: 2
  parameters: null  # Those that move, such as [means, variances]. By default, all.
  scoring: null  # forward or viterbi, while training. By default, the model's.
