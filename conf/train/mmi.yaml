defaults:
  - ml
  - parts/refinement@_here_
  - parts/adam@_here_
  - _self_

name: mmi
discriminative:
  objective:
    _target_: hmmtorch.MMI
    acoustic_scale: null  # By default, 0.3 for isolated words.
    per_frame: null  # By default, true for isolated words.
