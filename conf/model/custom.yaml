# Your own emissions. Put + before any other argument that they take, as in +model.floor=0.1.
defaults:
  - parts/hmm@_here_
  - _self_

emissions:
  _target_: ???
