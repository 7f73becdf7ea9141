emissions:
  _target_: hmmtorch.workflows.mixtures.with_network
network:  # Called with n_features=. It returns n_outputs values per frame.
  _target_: hmmtorch.TDNN
  _partial_: true
  n_outputs: 96
  dilations: [1, 2, 3]
  dropout: 0.2
