# @package _global_
defaults:
  - hybrid_mmi_pretrained@_global_
