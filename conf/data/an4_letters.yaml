# AN4's spoken letters and their phonemes, segmented by forced alignment.
_target_: hmmtorch.workflows.an4_letters
root: null  # The folder that holds etc/ and wav/. By default, in the cache.
download: false
cache: ${cache}
