"""What the CPU kernels are written with: compilation, vectors and threads."""
