defaults:
  - ml
  - _self_

name: mmi
held_out_fraction: 0.2  # Of the training speakers, to pick the best epoch. 0 runs them all.
refit: true  # Then train again on everything, for that many epochs.
gradient:
  _target_: hmmtorch.training.GradientDescent
  objective:
    _target_: hmmtorch.training.MMI
    acoustic_scale: 0.3
    per_frame: true
  optimizer:
    _target_: torch.optim.Adam
    _partial_: true
  lr: 0.02
  epochs: 4
  batch_size: 32
  smoothing: 0.1
  patience: 2
