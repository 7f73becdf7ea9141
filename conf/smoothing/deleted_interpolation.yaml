# @package train.em.smoothing
_target_: hmmtorch.training.DeletedInterpolation
n_blocks: 4
