# Peinado et al.: a score from a histogram of each state's duration in frames.
defaults:
  - fraction
  - _self_

states: histogram
state_weight: 0.7
