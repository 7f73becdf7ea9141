# Templates of diphones as the states of a semi-Markov model. It recognises phones.
_target_: hmmtorch.workflows.DiphoneTemplates
unit: diphone  # Or phone, for stationary states with a left context.
covariance: full  # Or diagonal, spherical.
covariance_tokens: 20  # With fewer, a state has its class's covariances. null gives those to all.
min_tokens: 3  # A rarer diphone is made of the halves of its phones.
n_templates: 1
average: true  # false keeps the most central token.
correlated: false  # Each frame's deviation predicts the next one's.
duration_density: gamma  # Or window.
bigram: true
beam: 50.0  # null is exact.
lm_weight: 6.0
insertion_penalty: 0.0
acoustic_scale: 0.01
