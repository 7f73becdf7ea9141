# root/LABEL/*.wav, or Speech Commands, LibriSpeech, LJSpeech or Montreal Forced Aligner.
_target_: hmmtorch.data.read_folder
root: ???
test: null  # A test folder with the same layout.
speaker_pattern: null  # A regular expression whose first group captures the speaker in a path.
encoding: null  # For transcripts that are not UTF-8.
