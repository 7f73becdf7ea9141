# @package train.augmentation
_target_: hmmtorch.data.Augmentation
speeds: [0.9, 1.1]  # One copy of each training recording for each.
channel_db: 4.0  # The deviation of a random, smooth frequency response.
min_snr_db: 15.0  # Coloured noise, from this far below the peak to 30 dB further. null adds none.
