defaults:
  - parts/hmm@_here_
  - parts/codebooks@_here_
  - _self_

emissions:
  _target_: hmmtorch.SemiContinuous
covariance: diagonal
variance_floor: 0.2
