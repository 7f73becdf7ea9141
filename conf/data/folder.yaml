# root/LABEL/*.wav
_target_: hmmtorch.data.read_folder
root: ???
test: null  # A test folder with the same layout.
speaker_pattern: null  # A regular expression whose first group captures the speaker in a path.
