"""What can be asked of one HMM: likelihoods, paths, posteriors, forecasts and diagnostics."""
