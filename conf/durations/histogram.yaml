# Peinado et al.: the same, for each state's frames.
defaults:
  - fraction
  - _self_

states: histogram
state_weight: 0.7
