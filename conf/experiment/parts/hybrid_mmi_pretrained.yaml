# @package _global_
# A small head on the encoder's frames, which are 20 ms apart.
defaults:
  - hybrid_ml_pretrained@_global_
  - _self_

model:
  network:
    width: 256
    depth: 3
    subsampling: 2
    splice: 0
train:
  hybrid:
    epochs: 8
    chunk_frames: 150
    batch_frames: 3600
