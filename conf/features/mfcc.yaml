_target_: hmmtorch.features.FrontEnd
sample_rate: auto  # The lowest rate among the training recordings, up to 16000.
endpointer:  # null keeps the whole recording.
  _target_: hmmtorch.features.Endpointer
  depth_db: 25
  above_noise_db: 8
  max_pause_ms: 150
  fricative_ms: 250
  margin_ms: 30
  min_ms: 200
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
normalization:  # null keeps the mean.
  _target_: hmmtorch.features.MeanNormalization
  prior_frames: 60  # 0 removes the whole mean.
pitch:  # null leaves it out.
  _target_: hmmtorch.features.Pitch
  low_hz: 60
  high_hz: 420
deltas:
  _target_: hmmtorch.features.Deltas
  order: 2
  reach: 2
