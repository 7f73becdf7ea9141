# Peinado et al., section 7.1.
defaults:
  - lpc
  - _self_

sample_rate: 8000
analysis:
  order: 10
  lifter: 12
  window_ms: 32
  hop_ms: 8
deltas:
  _target_: hmmtorch.features.Deltas
  order: 1
  reach: 3
averaging:
  _target_: hmmtorch.features.FrameAveraging
  n_frames: 2
