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
    min_distance: 0.0  # Above 0, a loop that moves the models less than this is the last.
    count_transitions: false
    histogram_bins: 0
    acceptance_factor: null
    word_clustering: likelihood  # Or dtw.
    clustering_iter: 4
    n_sampled_frames: 20000
