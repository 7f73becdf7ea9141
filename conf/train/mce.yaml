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
    acoustic_scale: 0.3
    per_frame: true
  smoothing: 0.5
