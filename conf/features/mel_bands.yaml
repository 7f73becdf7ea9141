# Zhang et al.
defaults:
  - parts/endpoints@_here_
  - _self_

sample_rate: auto
analysis:
  _target_: hmmtorch.features.MelBands
  n_bands: 12
  overlap: 0.25
  window_ms: 25
  hop_ms: 10
  preemphasis: 0.0
  low_hz: 60
  high_hz: null  # By default, 95% of the Nyquist frequency. The paper's is 5000.
  range_db: 60
