"""numba kernels, written with explicit SIMD vectors and run on as many threads as torch may use."""
