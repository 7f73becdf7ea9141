# Mini LibriSpeech, with LibriSpeech's lexicon and trigram model. For experiment=large_vocabulary.
_target_: hmmtorch.data.read_mini_librispeech
root: null  # The folder that holds train-clean-5/ and dev-clean-2/. By default, in the cache.
download: false
