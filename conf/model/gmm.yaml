defaults:
  - parts/hmm@_here_
  - _self_

emissions:
  _target_: hmmtorch.GaussianMixture
n_components: 8
covariance: diagonal  # Or spherical, full, tied, state_tied.
variance_floor: 0.2  # Of the data's variance. A high floor carries over better to new speakers.
clustering: standardized  # The distance of segmental k-means. Or euclidean.
split_above: 0.0  # Above 0, a state whose components are this narrow gains no more.
