# Folders with wav.scp and text, and perhaps utt2spk, spk2gender and segments.
_target_: hmmtorch.data.read_kaldi
train: ???
test: null
encoding: null  # For files that are not UTF-8.
