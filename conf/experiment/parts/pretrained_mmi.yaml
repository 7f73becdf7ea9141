# @package train
discriminative:
  epochs: 3
  lr: 0.005
