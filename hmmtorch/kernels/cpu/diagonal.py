"""Scores of every state of diagonal Gaussian mixtures, a block of frames at a time.

``(x / std - mean / std)**2`` takes two fused multiply-adds per feature, exactly as many as the
matrix product ``[x, x²] @ W``, but without cancellation. The sum over components is taken while
the block is still in the L1 cache. A vector holds one component of ``WIDE`` states.
"""

from typing import Any

import numpy as np

from hmmtorch.kernels.cpu.support.runtime import Array, inline, kernel
from hmmtorch.kernels.cpu.support.simd import (
    WIDE,
    fma,
    keep_loops_rolled,
    load_one_wide,
    load_wide,
    maximum,
    splat,
    store,
    store_first,
)
from hmmtorch.kernels.cpu.support.vmath import exp, log

BLOCK = 64


@kernel
def arrange(
    means: Array,  # (G, S, M, D)
    inverse_std: Array,
    log_peak: Array,  # (G, S, M)
    used: Array,  # The components to keep.
    lines: Array,  # out: (G, vectors, used, D, 2 * WIDE): 1 / std, then -mean / std
    peaks: Array,  # out: (G, vectors, used, WIDE)
) -> None:
    keep_loops_rolled()
    for g in range(len(means)):
        for s in range(means.shape[1]):
            v, lane = s // WIDE, s % WIDE
            for k in range(len(used)):
                m = used[k]
                peaks[g, v, k, lane] = log_peak[g, s, m]
                for d in range(means.shape[3]):
                    lines[g, v, k, d, lane] = inverse_std[g, s, m, d]
                    lines[g, v, k, d, WIDE + lane] = -means[g, s, m, d] * inverse_std[g, s, m, d]


@inline
def read_frame(frames: Array, b: int, t: int, block: Array, column: int) -> None:
    """Copy a frame into ``block`` ``(D, BLOCK)``, where neighbours in time are adjacent."""
    keep_loops_rolled()
    for d in range(frames.shape[2]):
        block[d, column] = frames[b, t, d]


@inline
def components(
    block: Array, count: int, lines: Array, log_peak: Array, g: int, v: int, out: Array
) -> None:
    """Fill ``out`` ``(M, BLOCK, WIDE)`` with log weighted densities.

    Eight frames are processed at once. Their sums stay in registers, and hide each other's latency.
    """
    keep_loops_rolled()
    for m in range(lines.shape[2]):
        peak = load_wide(log_peak, (g, v, m, 0))
        half = splat(-0.5, peak)
        for t in range(0, count, 8):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0.0, peak)
            for d in range(lines.shape[3]):
                slope = load_wide(lines, (g, v, m, d, 0))
                offset = load_wide(lines, (g, v, m, d, WIDE))
                z = fma(load_one_wide(block, (d, t)), slope, offset)
                s0 = fma(z, z, s0)
                z = fma(load_one_wide(block, (d, t + 1)), slope, offset)
                s1 = fma(z, z, s1)
                z = fma(load_one_wide(block, (d, t + 2)), slope, offset)
                s2 = fma(z, z, s2)
                z = fma(load_one_wide(block, (d, t + 3)), slope, offset)
                s3 = fma(z, z, s3)
                z = fma(load_one_wide(block, (d, t + 4)), slope, offset)
                s4 = fma(z, z, s4)
                z = fma(load_one_wide(block, (d, t + 5)), slope, offset)
                s5 = fma(z, z, s5)
                z = fma(load_one_wide(block, (d, t + 6)), slope, offset)
                s6 = fma(z, z, s6)
                z = fma(load_one_wide(block, (d, t + 7)), slope, offset)
                s7 = fma(z, z, s7)
            store(out, (m, t, 0), fma(s0, half, peak))
            store(out, (m, t + 1, 0), fma(s1, half, peak))
            store(out, (m, t + 2, 0), fma(s2, half, peak))
            store(out, (m, t + 3, 0), fma(s3, half, peak))
            store(out, (m, t + 4, 0), fma(s4, half, peak))
            store(out, (m, t + 5, 0), fma(s5, half, peak))
            store(out, (m, t + 6, 0), fma(s6, half, peak))
            store(out, (m, t + 7, 0), fma(s7, half, peak))


@inline
def mixture_sum(densities: Array, t: int) -> tuple[Any, Any]:
    """The largest log density of frame ``t``, and the sum of the densities relative to it."""
    keep_loops_rolled()
    top = load_wide(densities, (0, t, 0))
    if len(densities) == 1:
        return top, splat(1.0, top)
    for m in range(1, len(densities)):
        top = maximum(top, load_wide(densities, (m, t, 0)))
    total = splat(0.0, top)
    for m in range(len(densities)):
        total = total + exp(load_wide(densities, (m, t, 0)) - top)
    return top, total


@kernel
def scores(
    part: int,
    n_parts: int,
    frames: Array,
    lines: Array,
    log_peak: Array,
    models: Array,
    out: Array,  # (B, T, S)
) -> None:
    keep_loops_rolled()
    n_batch, n_frames, n_states = out.shape
    _, n_vectors, n_components, n_features, _ = lines.shape
    block = np.zeros((n_features, BLOCK), lines.dtype)
    densities = np.empty((n_components, BLOCK, WIDE), lines.dtype)
    n_blocks = (n_frames + BLOCK - 1) // BLOCK
    n_items = n_batch * n_blocks
    for item in range(n_items * part // n_parts, n_items * (part + 1) // n_parts):
        b, first = item // n_blocks, item % n_blocks * BLOCK
        count = min(BLOCK, n_frames - first)
        for t in range(count):
            read_frame(frames, b, first + t, block, t)
        for v in range(n_vectors):
            components(block, count, lines, log_peak, models[b], v, densities)
            for t in range(count):
                top, total = mixture_sum(densities, t)
                top = top + log(total) if n_components > 1 else top
                store_first(out, (b, first + t, v * WIDE), top, n_states - v * WIDE)
