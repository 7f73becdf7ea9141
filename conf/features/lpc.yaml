# Rabiner et al., sections 2.2 and 3.1.
defaults:
  - parts/endpoints@_here_
  - _self_

sample_rate: 6700  # The paper's 6.67 kHz, rounded so that resampling needs few filters.
analysis:
  _target_: hmmtorch.features.LPC
  order: 8
  # Or log_area_ratios, autocorrelation, residual_autocorrelation, filter_autocorrelation.
  representation: cepstrum
  energy: true
  window_ms: 45
  hop_ms: 15
  preemphasis: 0.95
  range_db: 40
normalization:  # Not in either paper, whose recordings had similar channels. null disables it.
  _target_: hmmtorch.features.MeanNormalization
  prior_frames: 10
  energy: false
