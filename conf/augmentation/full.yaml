# @package train.augmentation
_target_: hmmtorch.data.Augmentation
speeds: [0.9, 1.1]  # Speed perturbation: one copy of each training recording per factor.
channel_db: 4.0  # Standard deviation of a random, smooth frequency response.
min_snr_db: 15.0  # Coloured noise is between this and this + 30 dB below the peak. null: no noise.
