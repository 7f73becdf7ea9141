_target_: hmmtorch.ConfidenceRejector
threshold: 0.5  # The least posterior.
