# A discrete HMM whose codebook has a fixed Gaussian for each phoneme and sex.
defaults:
  - parts/hmm@_here_
  - _self_

emissions:
  _target_: hmmtorch.PhonemeQuantized
n_codes: 81  # Those left over from the phonemes are free.
diphthongs: [AW, AY, EY, OW, OY]  # Each gets two.
codebook_iter: 20
covariance: full
variance_floor: 1e-3
probability_floor: 1e-4
