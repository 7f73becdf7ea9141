# @package _global_
# Ghitza and Sondhi's recogniser, with the additions that help on held-out sentences.
defaults:
  - override /data: festvox_ru
  - override /features: lpc_cepstra
  - override /model: diphone_templates

train:
  held_out_fraction: 0.05
  em:
    max_iter: 0  # Rounds of re-segmentation.
