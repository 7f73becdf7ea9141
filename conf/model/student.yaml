defaults:
  - gmm
  - _self_

emissions:
  _target_: hmmtorch.StudentMixture
degrees_of_freedom: 5
