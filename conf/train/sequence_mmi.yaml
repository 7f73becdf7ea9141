# MMI for augmented sentences, with few epochs and strong anchoring against overfitting.
defaults:
  - mmi
  - _self_

discriminative:
  epochs: 2
  anchoring: 0.5
