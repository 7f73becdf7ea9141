_target_: hmmtorch.MarginRejector
threshold: 0.1  # The least lead over the runner-up, as a fraction of its mean in training.
