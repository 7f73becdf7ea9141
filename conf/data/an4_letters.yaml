# The letters spelled in AN4, and their phonemes, cut out by forced alignment.
_target_: hmmtorch.workflows.an4_letters
root: ???  # The folder that holds etc/ and wav/.
cache: ${cache}
