# Folders with wav.scp and text, and perhaps utt2spk, spk2gender and segments.
_target_: hmmtorch.data.read_kaldi
train: ???
test: null
features: false  # Take feats.scp as it is, even if there is a wav.scp.
encoding: null  # For files that are not UTF-8.
