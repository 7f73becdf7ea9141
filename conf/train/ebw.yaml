# MMI by extended Baum-Welch.
defaults:
  - ml
  - parts/refinement@_here_
  - _self_

name: ebw
discriminative:
  objective:
    _target_: hmmtorch.MMI
    acoustic_scale: null  # For isolated words, 0.3 unless the data needs a sharper one.
    per_frame: null  # By default, true for isolated words.
  optimizer:
    _target_: hmmtorch.ExtendedBaumWelch
    damping: 2.0
    i_smoothing: 100.0
  epochs: 8
