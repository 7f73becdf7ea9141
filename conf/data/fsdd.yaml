# The Free Spoken Digit Dataset. Its official split tests on takes 0 to 4.
_target_: hmmtorch.data.read_fsdd
root: null  # The folder that holds recordings/. By default, in the cache.
download: false
