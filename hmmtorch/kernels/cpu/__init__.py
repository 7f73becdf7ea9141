"""numba kernels, written with explicit vectors and run on as many threads as torch may use."""
