defaults:
  - parts/hmm@_here_
  - _self_

emissions:
  _target_: hmmtorch.GaussianMixture
n_components: 8
covariance: diagonal  # Or spherical, full, tied, state_tied.
variance_floor: 0.2  # Fraction of the data's variance. A high floor suits unseen speakers.
clustering: standardized  # The distance of segmental k-means. Or euclidean.
split_above: 0.0  # If above 0, split only states whose relative mean variance exceeds this.
