_target_: hmmtorch.features.FrontEnd
endpointer:  # null keeps the whole recording.
  _target_: hmmtorch.features.Endpointer
  depth_db: 25
  above_noise_db: 8
  max_pause_ms: 150
  fricative_ms: 150
  margin_ms: 30
  min_ms: 200
