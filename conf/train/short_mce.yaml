# MCE for augmented data, where two epochs are enough.
defaults:
  - mce
  - _self_

held_out_fraction: 0
discriminative:
  epochs: 2
