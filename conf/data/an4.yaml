# CMU's AN4, with its lexicon and its unigram model.
_target_: hmmtorch.data.read_an4
root: null  # The folder that holds etc/ and wav/. By default, in the cache.
download: false
