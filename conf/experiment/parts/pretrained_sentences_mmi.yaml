# @package train
discriminative:
  epochs: 2
  lr: 0.005
