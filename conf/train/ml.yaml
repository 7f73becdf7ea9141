_target_: hmmtorch.workflows.Recipe
name: ml
held_out_fraction: 0.2  # Of the training speakers, to pick the best epoch and the weights below.
choose_weights: true  # For continuous speech: model.lm_weight and model.insertion_penalty.
em:
  _target_: hmmtorch.workflows.EM
  method: baum_welch  # Or viterbi.
  max_iter: 4
  tol: 1e-3
  n_init: 1  # Starts, of which the most likely is kept.
  parameters: null  # Those that move, such as [means, covariances]. By default, all.
  unconstrained_iter: 0  # For continuous speech: re-training on a free decoding into units.
  initialization:
    _target_: hmmtorch.Initialization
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
    flat_iter: 10  # These three are for continuous speech.
    max_merge_loss: 300.0
    min_state_frames: 100.0
