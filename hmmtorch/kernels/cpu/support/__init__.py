"""Support for the CPU kernels: compilation, SIMD vectors and threads."""
