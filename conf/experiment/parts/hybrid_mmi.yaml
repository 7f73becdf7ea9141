# @package train
defaults:
  - /train/parts/hybrid@_here_
  - _self_

discriminative: null
hybrid:
  loss:
    _target_: hmmtorch.MMILoss
    _partial_: true
    boost: 0.0
    leak: 0.01
    output_penalty: 5e-5
    xent_weight: 0.1
