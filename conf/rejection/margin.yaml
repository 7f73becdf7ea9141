_target_: hmmtorch.MarginRejector
threshold: 0.1  # Minimum margin over the runner-up, as a fraction of its mean in training.
