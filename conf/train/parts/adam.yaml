discriminative:
  optimizer:
    _target_: torch.optim.Adam
    _partial_: true
  lr: 0.02
  network_lr: 0.002
  batch_size: null  # By default 32, or up to 128 for word HMMs on a GPU.
  anchoring: 0.1
