# @package train.augmentation
_target_: hmmtorch.data.Augmentation
speeds: [0.9, 1.1]  # Speed perturbation: one copy of each training recording per factor.
channel_db: 4.0  # Standard deviation of a random, smooth frequency response.
min_snr_db: 15.0  # Adds coloured noise, from this to 30 dB more below the peak. null adds none.
