# @package _global_
# The large-vocabulary Gaussians, on a pretrained encoder's frames.
features:
  endpointer: null
  n_outputs: 384
  deltas:
    _target_: hmmtorch.features.Deltas
    order: 1
    reach: 1
model:
  splice: 0
  n_projected: 64
  speaker_adaptive: false
  n_components: 2
  variance_floor: 0.3
  lm_weight: 12.0
  beam: null
