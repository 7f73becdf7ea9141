# For continuous speech, where the HMMs model silence, so there is no endpointer.
defaults:
  - mfcc
  - _self_

endpointer: null
pitch: null
analysis:
  n_coefficients: 13
  n_mels: 26
  range_db: 80
