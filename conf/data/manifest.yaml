# CSV or JSON lines with the columns path, label and, optionally, speaker, start and end.
_target_: hmmtorch.data.read_manifests
train: ???
test: null
encoding: null  # For files that are not UTF-8.
