# @package _global_
rejection: null
