_target_: hmmtorch.training.Recipe
name: ml
em:
  _target_: hmmtorch.training.EM
  method: baum_welch  # Or viterbi.
  max_iter: 4
  tol: 1e-3
  initialization:
    _target_: hmmtorch.training.Initialization
    mixtures: kmeans  # Or baum_welch.
    growth_iter: 2
    segmental_iter: 3
    reestimate_iter: 0
