# Ghitza and Sondhi, section 2.1.
_target_: hmmtorch.features.FrontEnd
sample_rate: 8000
analysis:
  _target_: hmmtorch.features.LPC
  order: 12
  n_coefficients: 11
  energy: true
  window_ms: 30
  hop_ms: 10
  preemphasis: 0.95
  range_db: 60
deltas:  # The paper uses deltas only in its baseline. null disables them.
  _target_: hmmtorch.features.Deltas
  order: 1
  reach: 2
