# Mixtures over the principal components of all the features.
defaults:
  - gmm
  - _self_

emissions:
  _target_: hmmtorch.workflows.mixtures.on_components
n_dimensions: null  # By default, all.
