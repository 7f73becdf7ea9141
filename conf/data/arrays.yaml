# Precomputed features: .npz files with X, y and, optionally, lengths and speakers.
_target_: hmmtorch.data.read_arrays
train: ???
test: null
