hybrid:
  _target_: hmmtorch.workflows.Hybrid
  network: ${oc.select:model.network,null}
  loss: null  # Cross-entropy.
  n_mels: 40  # Log mel bands for the network. null gives it the Gaussians' features.
  n_units: null  # Context-dependent phones, with two outputs each. By default, at least 400.
  epochs: 36
  lr: 0.004
  weight_decay: 0.2
  warmup: 0.03  # warmup, decay and averaging are fractions of the whole training run.
  decay: 0.7
  averaging: 0.05
  max_grad_norm: 2.0
  autocast: auto  # Train in bfloat16. auto: only on a GPU or CPU that supports it.
  chunk_frames: 300
  batch_frames: 7200
  speed_perturbation: 0.12  # Each chunk's speed is multiplied by a factor within this much of 1.
  warping: 0.12  # Each chunk's frequencies are scaled by a factor within this much of 1.
  time_masking: 0.1  # SpecAugment: the fractions of a chunk that are masked.
  frequency_masking: 0.15
  channel_noise: 0.2  # A random frequency response and contrast, in standard deviations.
  # Decoding with the network. The same keys under `model` apply to the Gaussian system.
  lm_weight: null  # By default, 1.1 for MMI and 2.5 for cross-entropy.
  insertion_penalty: 0.0
  beam: null  # By default, 12.5 * lm_weight.
  max_active: null
