"""Maximum likelihood: the EM loop, initialisation, priors and smoothing."""
