"""Training a network on the alignments of Gaussians, by cross-entropy or by lattice-free MMI."""
