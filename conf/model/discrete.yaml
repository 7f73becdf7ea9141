defaults:
  - parts/hmm@_here_
  - parts/codebooks@_here_
  - _self_

emissions:
  _target_: hmmtorch.Quantized
temperature: 0.0  # Above 0, frames are soft-assigned to the nearest codes.
