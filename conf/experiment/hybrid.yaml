# @package _global_
# A network, trained from a Gaussian system's alignments by lattice-free MMI or cross-entropy.
defaults:
  - large_vocabulary
  - override /train: mmi
  - _self_

systems: [ml, ce, mmi]  # For compare.
model:
  lm_weight: 12.0  # This and the beam were best for the Gaussian system on held-out speakers.
  beam: 204.0
  network:  # Called with n_outputs= and n_features=. A setting that is null is not passed.
    _target_: hmmtorch.FactoredTDNN
    _partial_: true
    width: null  # By default, 320.
    depth: null  # By default, 9.
    dropout: null  # By default, 0.15.
train:
  held_out_fraction: 0.02  # For the network's held-out loss. The Gaussians train on everything.
