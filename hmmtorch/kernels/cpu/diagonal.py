"""Scores of every state of diagonal Gaussian mixtures, a block of frames at a time.

``(x / std - mean / std)**2`` takes two fused multiply-adds a feature, exactly as many as the
matrix product ``[x, x²] @ W``, and it does not cancel. The sum over components is taken while the
block is still in the first-level cache. A vector holds one component of eight states.
"""

import numpy as np

from hmmtorch.kernels.cpu.runtime import Array, inline, kernel
from hmmtorch.kernels.cpu.simd import (
    LANES,
    fma,
    keep_loops_rolled,
    load,
    load_one,
    maximum,
    splat,
    store,
    store_first,
)
from hmmtorch.kernels.cpu.vmath import exp, log

_BLOCK = 64


@inline
def _read_block(frames: Array, b: int, first: int, count: int, block: Array) -> None:
    """Copy frames into ``block`` ``(D, _BLOCK)``, where neighbours in time are adjacent."""
    keep_loops_rolled()
    for t in range(count):
        for d in range(frames.shape[2]):
            block[d, t] = frames[b, first + t, d]


@inline
def _components(
    block: Array, count: int, lines: Array, log_peak: Array, g: int, v: int, out: Array
) -> None:
    """Fill ``out`` ``(M, _BLOCK, LANES)`` with log weighted densities.

    Eight frames go at once. Their sums stay in registers, and hide each other's latency.
    """
    keep_loops_rolled()
    half = splat(-0.5, lines)
    for m in range(lines.shape[2]):
        peak = load(log_peak, (g, v, m, 0))
        for t in range(0, count, 8):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0.0, lines)
            for d in range(lines.shape[3]):
                slope, offset = load(lines, (g, v, m, d, 0)), load(lines, (g, v, m, d, LANES))
                z = fma(load_one(block, (d, t)), slope, offset)
                s0 = fma(z, z, s0)
                z = fma(load_one(block, (d, t + 1)), slope, offset)
                s1 = fma(z, z, s1)
                z = fma(load_one(block, (d, t + 2)), slope, offset)
                s2 = fma(z, z, s2)
                z = fma(load_one(block, (d, t + 3)), slope, offset)
                s3 = fma(z, z, s3)
                z = fma(load_one(block, (d, t + 4)), slope, offset)
                s4 = fma(z, z, s4)
                z = fma(load_one(block, (d, t + 5)), slope, offset)
                s5 = fma(z, z, s5)
                z = fma(load_one(block, (d, t + 6)), slope, offset)
                s6 = fma(z, z, s6)
                z = fma(load_one(block, (d, t + 7)), slope, offset)
                s7 = fma(z, z, s7)
            store(out, (m, t, 0), fma(s0, half, peak))
            store(out, (m, t + 1, 0), fma(s1, half, peak))
            store(out, (m, t + 2, 0), fma(s2, half, peak))
            store(out, (m, t + 3, 0), fma(s3, half, peak))
            store(out, (m, t + 4, 0), fma(s4, half, peak))
            store(out, (m, t + 5, 0), fma(s5, half, peak))
            store(out, (m, t + 6, 0), fma(s6, half, peak))
            store(out, (m, t + 7, 0), fma(s7, half, peak))


@kernel
def scores(
    part: int,
    n_parts: int,
    frames: Array,
    lines: Array,  # (G, vectors, M, D, 2 * LANES): 1 / std, then -mean / std
    log_peak: Array,  # (G, vectors, M, LANES)
    models: Array,
    out: Array,  # (B, T, S)
) -> None:
    keep_loops_rolled()
    n_batch, n_frames, n_states = out.shape
    _, n_vectors, n_components, n_features, _ = lines.shape
    block = np.zeros((n_features, _BLOCK), lines.dtype)
    densities = np.empty((n_components, _BLOCK, LANES), lines.dtype)
    n_blocks = (n_frames + _BLOCK - 1) // _BLOCK
    n_items = n_batch * n_blocks
    for item in range(n_items * part // n_parts, n_items * (part + 1) // n_parts):
        b, first = item // n_blocks, item % n_blocks * _BLOCK
        count = min(_BLOCK, n_frames - first)
        _read_block(frames, b, first, count, block)
        for v in range(n_vectors):
            _components(block, count, lines, log_peak, models[b], v, densities)
            for t in range(count):
                top = load(densities, (0, t, 0))
                if n_components > 1:
                    for m in range(1, n_components):
                        top = maximum(top, load(densities, (m, t, 0)))
                    total = splat(0.0, top)
                    for m in range(n_components):
                        total = total + exp(load(densities, (m, t, 0)) - top)
                    top = top + log(total)
                store_first(out, (b, first + t, v * LANES), top, n_states - v * LANES)
