# Folders with wav.scp and text, and optionally utt2spk, spk2gender and segments.
_target_: hmmtorch.data.read_kaldi
train: ???
test: null
features: false  # Use the features in feats.scp, even if there is a wav.scp.
encoding: null  # For files that are not UTF-8.
