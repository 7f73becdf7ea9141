defaults:
  - ml
  - parts/refinement@_here_
  - parts/adam@_here_
  - _self_

name: corrective
discriminative:
  objective:
    _target_: hmmtorch.Corrective
    margin: 2.0
    acoustic_scale: null  # For isolated words, 0.3 unless the data needs a sharper one.
    per_frame: null  # By default, true for isolated words.
  lr: 0.01
  anchoring: 1.0
