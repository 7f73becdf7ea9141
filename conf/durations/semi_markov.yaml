# Explicit durations, in frames, trained with the rest of the model.
_target_: hmmtorch.SemiMarkovHMM
_partial_: true
distribution: gamma  # Or gaussian, histogram, uniform, geometric.
min_duration: 1
max_duration: 50
