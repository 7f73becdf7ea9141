# @package train
# One pass over three versions of the speech generalises better than several over one.
augmentation:
  _target_: hmmtorch.data.Augmentation
discriminative:
  epochs: 1
  lr: 0.006
  batch_size: 24
