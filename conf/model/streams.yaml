# A mixture for each stream of features. Their weighted log scores are summed.
defaults:
  - gmm
  - _self_

emissions:
  _target_: hmmtorch.workflows.mixtures.in_streams
streams:
  - [spectrum, energy, delta_spectrum, delta_energy, delta_delta_spectrum, delta_delta_energy]
  - [pitch, delta_pitch, delta_delta_pitch]
stream_weights: [1.0, 1.0]
