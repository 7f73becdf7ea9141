# @package train.em.smoothing
_target_: hmmtorch.DeletedInterpolation
n_blocks: 4
