# CSV files with the columns path, label and, optionally, speaker.
_target_: hmmtorch.data.read_manifests
train: ???
test: null
encoding: null  # For files that are not UTF-8.
