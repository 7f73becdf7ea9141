defaults:
  - ml
  - parts/refinement@_here_
  - parts/adam@_here_
  - _self_

name: mce
gradient:
  objective:
    _target_: hmmtorch.MCE
    sharpness: 2.0
    margin: 0.0
    acoustic_scale: null  # By default, 0.3 for isolated words.
    per_frame: null  # By default, true for isolated words.
  smoothing: 0.5
