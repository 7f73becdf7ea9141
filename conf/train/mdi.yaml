defaults:
  - ml
  - parts/refinement@_here_
  - parts/adam@_here_
  - _self_

name: mdi
discriminative:
  objective:
    _target_: hmmtorch.MDI
    reach: 1
    min_variance: 0.1
    n_steps: null  # By default, until the inner problem is solved to a tolerance.
  epochs: 1
