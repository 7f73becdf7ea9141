# @package train
# One pass over three versions of the speech generalises better than several over one.
augmentation:
  _target_: hmmtorch.data.Augmentation
discriminative:
  epochs: 1
  lr: 0.006
  batch_size: 24
  frame_boost: 0.1  # For each frame with a wrong phone. A small vocabulary's graph is not boosted.
  feature_noise: 0.45  # In a Gaussian's standard deviations. Without it, MMI soon overfits.
