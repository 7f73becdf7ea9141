defaults:
  - ml
  - parts/refinement@_here_
  - parts/adam@_here_
  - _self_

name: mce
discriminative:
  objective:
    _target_: hmmtorch.MCE
    sharpness: 2.0
    margin: 0.0
    acoustic_scale: null  # For isolated words, 0.3 unless the data needs a sharper one.
    per_frame: null  # By default, true for isolated words.
  anchoring: 0.5
