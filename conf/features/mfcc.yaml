defaults:
  - parts/endpoints@_here_
  - _self_

sample_rate: auto  # The lowest rate among the training recordings, up to 16000.
analysis:
  _target_: hmmtorch.features.MFCC
  n_coefficients: 12
  n_mels: 20
  window_ms: 25
  hop_ms: 10
  preemphasis: 0.97
  low_hz: 60
  high_hz: null
  range_db: 60
normalization:  # Cepstral mean normalisation. null disables it.
  _target_: hmmtorch.features.MeanNormalization
  prior_frames: 60  # T / (T + prior_frames) of the mean of T frames is removed. 0 removes all.
pitch:  # null disables it.
  _target_: hmmtorch.features.Pitch
  low_hz: 60
  high_hz: 420
deltas:
  _target_: hmmtorch.features.Deltas
  order: 2
  reach: 2  # Frames on each side of the regression window.
