_target_: hmmtorch.workflows.Recipe
name: ml
held_out_fraction: 0.2  # Fraction of training speakers used to pick the best epoch and LM weights.
choose_weights: true  # For continuous speech: tune model.lm_weight and model.insertion_penalty.
em:
  _target_: hmmtorch.workflows.EM
  method: baum_welch  # Or viterbi.
  max_iter: 4
  tol: 1e-3  # Stop when the log likelihood per frame gains less than this.
  n_init: 1  # Number of initialisations. The one with the highest likelihood is kept.
  parameters: null  # Parameter groups to update, such as [means, covariances]. By default, all.
  unconstrained_iter: 0  # For continuous speech: rounds of re-training on a unit-loop decoding.
  initialization:
    _target_: hmmtorch.Initialization
    mixtures: kmeans  # Or baum_welch.
    growth_iter: 2
    segmental_iter: 3
    reestimate_iter: 0
    min_distance: 0.0  # Stop segmental k-means once the models change by less than this.
    count_transitions: false
    histogram_bins: 0
    acceptance_factor: null
    word_clustering: likelihood  # Or dtw.
    clustering_iter: 4
    n_sampled_frames: 20000
    flat_iter: 10  # These three are for continuous speech.
    max_merge_loss: 300.0
    min_state_frames: 100.0
