defaults:
  - ml
  - parts/refinement@_here_
  - parts/adam@_here_
  - _self_

name: boosted_mmi
discriminative:
  objective:
    _target_: hmmtorch.BoostedMMI
    boost: 2.0
    acoustic_scale: null  # For isolated words, 0.3 unless the data needs a sharper one.
    per_frame: null  # By default, true for isolated words.
