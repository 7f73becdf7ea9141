# A custom emission class. Prefix its other arguments with +, as in +model.floor=0.1.
defaults:
  - parts/hmm@_here_
  - _self_

emissions:
  _target_: ???
