# Bahl's update, for discrete models.
defaults:
  - ml
  - parts/refinement@_here_
  - _self_

name: corrective_counts
gradient:
  objective:
    _target_: hmmtorch.Corrective
    margin: 0.1
    acoustic_scale: 0.3
    per_frame: true
  optimizer:
    _target_: hmmtorch.CorrectiveCounts
    gamma: 0.5
  epochs: 8
