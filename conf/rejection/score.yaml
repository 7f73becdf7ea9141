_target_: hmmtorch.ScoreRejector
threshold: -3.0  # In standard deviations from the word's mean training score.
per_frame: true
