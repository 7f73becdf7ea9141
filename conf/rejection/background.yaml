_target_: hmmtorch.BackgroundRejector
threshold: 0.1  # Minimum lead over the background model, as a fraction of its mean in training.
