# Bahl's update, for discrete models.
defaults:
  - ml
  - parts/refinement@_here_
  - _self_

name: corrective_counts
discriminative:
  objective:
    _target_: hmmtorch.Corrective
    margin: 0.5
    acoustic_scale: null  # For isolated words, 0.3 unless the data needs a sharper one.
    per_frame: null  # By default, true for isolated words.
  optimizer:
    _target_: hmmtorch.CorrectiveCounts
    gamma: 0.5
  epochs: 8
