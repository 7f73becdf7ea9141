# MMI for augmented sentences, which a model soon learns by heart.
defaults:
  - mmi
  - _self_

gradient:
  epochs: 2
  smoothing: 0.5
