# For continuous speech, whose models find the silences themselves.
defaults:
  - mfcc
  - _self_

endpointer: null
pitch: null
analysis:
  n_coefficients: 13
  n_mels: 26
  range_db: 80
