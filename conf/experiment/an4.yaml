# @package _global_
defaults:
  - continuous
  - override /data: an4
