defaults:
  - gmm
  - _self_

emissions:
  _target_: hmmtorch.LaplaceMixture
