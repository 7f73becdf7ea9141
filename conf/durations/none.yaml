# @package _global_
durations: null
