# A discrete HMM whose codebook has a fixed Gaussian for each phoneme and sex.
defaults:
  - parts/hmm@_here_
  - _self_

emissions:
  _target_: hmmtorch.PhonemeQuantized
n_codes: 81  # Total Gaussians. Those not assigned to a phoneme are trained by EM.
diphthongs: [AW, AY, EY, OW, OY]  # Each gets two Gaussians.
codebook_iter: 20
covariance: full
variance_floor: 1e-3
probability_floor: 1e-4
