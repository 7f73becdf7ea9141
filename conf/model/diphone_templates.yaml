# Templates of diphones as the states of a semi-Markov model. It recognises phones.
_target_: hmmtorch.workflows.DiphoneTemplates
unit: diphone  # Or phone, for stationary states with a left context.
covariance: full  # Or diagonal, spherical.
covariance_tokens: 20  # States with fewer tokens use their class's covariances. null: all do.
min_tokens: 3  # A rarer diphone is built from the halves of its two phones.
n_templates: 1
average: true  # false keeps the medoid token.
correlated: false  # Model the correlation between the residuals of consecutive frames.
duration_density: gamma  # Or window.
bigram: true
beam: 50.0  # null disables pruning.
lm_weight: 6.0
insertion_penalty: 0.0
acoustic_scale: 0.01
