# @package _global_
# The smallest useful word models. They train fastest, and gain the most from MMI.
model:
  n_states: 5
  n_components: 1
