discriminative:
  optimizer:
    _target_: torch.optim.Adam
    _partial_: true
  lr: 0.02
  network_lr: 0.002
  batch_size: 32
  anchoring: 0.1
