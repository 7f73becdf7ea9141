# MMI for augmented sentences, which a model soon learns by heart.
defaults:
  - mmi
  - _self_

discriminative:
  epochs: 2
  anchoring: 0.5
