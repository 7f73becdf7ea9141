defaults:
  - ml
  - parts/refinement@_here_
  - parts/adam@_here_
  - _self_

name: mmi
gradient:
  objective:
    _target_: hmmtorch.MMI
    acoustic_scale: 0.3
    per_frame: true
