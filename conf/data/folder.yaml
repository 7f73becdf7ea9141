# root/LABEL/*.wav
_target_: hmmtorch.data.read_folder
root: ???
test: null  # A second such tree, to test on.
speaker_pattern: null  # A regular expression whose first group finds the speaker in a path.
