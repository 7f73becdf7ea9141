# Ready-made features: .npz files with X, y and perhaps lengths and speakers.
_target_: hmmtorch.data.read_arrays
train: ???
test: null
