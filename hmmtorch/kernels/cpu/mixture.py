"""Diagonal Gaussian mixtures, a block of frames at a time. Shapes are in ``kernels.mixture``.

``(x / std - mean / std)**2`` takes two fused multiply-adds a feature, exactly as many as the
matrix product ``[x, x²] @ W``, and it does not cancel. The sum over components is taken while the
block is still in the first-level cache. A vector holds one component of eight states.
"""

import numpy as np
import torch
from torch import Tensor

from hmmtorch.kernels.cpu.runtime import (
    Array,
    array,
    inline,
    kernel,
    n_threads,
    negligible,
    padded,
    run,
)
from hmmtorch.kernels.cpu.simd import (
    LANES,
    any_nonzero,
    cast,
    flush,
    fma,
    load,
    load_first,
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
    half = splat(-0.5, lines)
    for m in range(lines.shape[2]):
        peak = load(log_peak, (g, v, m, 0))
        for t in range(0, count, 8):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0.0, lines)
            for d in range(lines.shape[3]):
                slope, offset = load(lines, (g, v, m, d, 0)), load(lines, (g, v, m, d, LANES))
                z = fma(splat(block[d, t], half), slope, offset)
                s0 = fma(z, z, s0)
                z = fma(splat(block[d, t + 1], half), slope, offset)
                s1 = fma(z, z, s1)
                z = fma(splat(block[d, t + 2], half), slope, offset)
                s2 = fma(z, z, s2)
                z = fma(splat(block[d, t + 3], half), slope, offset)
                s3 = fma(z, z, s3)
                z = fma(splat(block[d, t + 4], half), slope, offset)
                s4 = fma(z, z, s4)
                z = fma(splat(block[d, t + 5], half), slope, offset)
                s5 = fma(z, z, s5)
                z = fma(splat(block[d, t + 6], half), slope, offset)
                s6 = fma(z, z, s6)
                z = fma(splat(block[d, t + 7], half), slope, offset)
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
def _scores(
    part: int,
    n_parts: int,
    frames: Array,
    lines: Array,  # (G, vectors, M, D, 2 * LANES): 1 / std, then -mean / std
    log_peak: Array,  # (G, vectors, M, LANES)
    models: Array,
    out: Array,  # (B, T, S)
) -> None:
    n_batch, n_frames, n_states = out.shape
    _, n_vectors, n_components, n_features, _ = lines.shape
    block = np.zeros((n_features, _BLOCK), lines.dtype)
    densities = np.empty((n_components, _BLOCK, LANES), lines.dtype)
    n_blocks = (n_frames + _BLOCK - 1) // _BLOCK
    for item in range(
        n_batch * n_blocks * part // n_parts, n_batch * n_blocks * (part + 1) // n_parts
    ):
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


@kernel
def _moments(
    part: int,
    n_parts: int,
    frames: Array,
    lines: Array,
    log_peak: Array,
    models: Array,
    means: Array,  # (G, vectors, M, padded D, LANES)
    occupancy: Array,  # (B, T, S)
    negligible: float,
    counts: Array,  # out: (n_parts, G, vectors, M, LANES)
    sums: Array,  # out: (n_parts, G, vectors, M, padded D, 2 * LANES): first, then second
) -> None:
    n_batch, n_frames, n_states = occupancy.shape
    _, n_vectors, n_components, n_features, _ = lines.shape
    block = np.zeros((means.shape[3], _BLOCK), lines.dtype)
    shares = np.empty((n_components, _BLOCK, LANES), lines.dtype)
    zero = splat(0.0, lines)
    n_blocks = (n_frames + _BLOCK - 1) // _BLOCK
    for item in range(
        n_batch * n_blocks * part // n_parts, n_batch * n_blocks * (part + 1) // n_parts
    ):
        b, first = item // n_blocks, item % n_blocks * _BLOCK
        g = models[b]
        for v in range(n_vectors):
            state = v * LANES
            # These states are occupied for only part of an utterance, and never in its padding.
            low, high = first, min(first + _BLOCK, n_frames)
            while low < high and not any_nonzero(
                load_first(occupancy, (b, low, state), n_states - state)
            ):
                low += 1
            while low < high and not any_nonzero(
                load_first(occupancy, (b, high - 1, state), n_states - state)
            ):
                high -= 1
            if v == 0:
                _read_block(frames, b, first, min(_BLOCK, n_frames - first), block)
            if low == high:
                continue
            low, high = low - first, high - first
            if n_components > 1:
                _components(block, high, lines, log_peak, g, v, shares)
            for t in range(low, high):
                mass = load_first(occupancy, (b, first + t, state), n_states - state)
                if n_components == 1:
                    store(shares, (0, t, 0), mass)
                    continue
                top = load(shares, (0, t, 0))
                for m in range(1, n_components):
                    top = maximum(top, load(shares, (m, t, 0)))
                total = zero
                for m in range(n_components):
                    share = exp(load(shares, (m, t, 0)) - top)
                    store(shares, (m, t, 0), share)
                    total = total + share
                mass = mass / maximum(total, splat(1.0, zero))
                for m in range(n_components):
                    store(shares, (m, t, 0), flush(load(shares, (m, t, 0)) * mass, negligible))
            for m in range(n_components):
                total = zero
                for t in range(low, high):
                    total = total + load(shares, (m, t, 0))
                at = (part, g, v, m, 0)
                store(counts, at, load(counts, at) + cast(total, counts))
                for d in range(0, n_features, 4):
                    a1 = a2 = b1 = b2 = c1 = c2 = d1 = d2 = zero
                    mean_a, mean_b = load(means, (g, v, m, d, 0)), load(means, (g, v, m, d + 1, 0))
                    mean_c = load(means, (g, v, m, d + 2, 0))
                    mean_d = load(means, (g, v, m, d + 3, 0))
                    for t in range(low, high):
                        share = load(shares, (m, t, 0))
                        x = splat(block[d, t], zero) - mean_a
                        a1, a2 = a1 + share * x, fma(share * x, x, a2)
                        x = splat(block[d + 1, t], zero) - mean_b
                        b1, b2 = b1 + share * x, fma(share * x, x, b2)
                        x = splat(block[d + 2, t], zero) - mean_c
                        c1, c2 = c1 + share * x, fma(share * x, x, c2)
                        x = splat(block[d + 3, t], zero) - mean_d
                        d1, d2 = d1 + share * x, fma(share * x, x, d2)
                    results = (a1, a2, b1, b2, c1, c2, d1, d2)
                    for k in range(8):
                        to = (part, g, v, m, d, k * LANES)
                        store(sums, to, load(sums, to) + cast(results[k], sums))


def _by_lane(values: Array) -> Array:
    """``(G, S, ...)`` as ``(G, vectors, ..., LANES)``."""
    vectors = padded(values, 0.0, axis=1).reshape(len(values), -1, LANES, *values.shape[2:])
    return np.ascontiguousarray(np.moveaxis(vectors, 2, -1))


def _by_state(values: Array, n_states: int) -> Tensor:
    """Undo :func:`_by_lane`."""
    states = np.moveaxis(values, -1, 2).reshape(len(values), -1, *values.shape[2:-1])
    return torch.from_numpy(states[:, :n_states])


def _arguments(
    frames: Tensor, means: Tensor, inverse_std: Tensor, log_peak: Tensor, models: Tensor | None
) -> tuple[int, Array, Array, Array, Array]:
    """The thread count, and the arguments that both kernels start with."""
    x, slope = array(frames), array(inverse_std)
    if models is None:
        x, chosen = x.reshape(1, -1, x.shape[2]), np.zeros(1, np.int64)
    else:
        chosen = np.arange(len(means))[array(models)]  # Raises rather than read out of bounds.
    lines = np.concatenate([_by_lane(slope), _by_lane(-array(means) * slope)], -1)
    n_rows = x.shape[0] * x.shape[1]
    n_parts = n_threads(n_rows // _BLOCK, n_rows * lines[0].size // LANES)
    return n_parts, x, lines, _by_lane(array(log_peak)), chosen


def scores(
    frames: Tensor, means: Tensor, inverse_std: Tensor, log_peak: Tensor, models: Tensor | None
) -> Tensor:
    n_parts, x, *mixture = _arguments(frames, means, inverse_std, log_peak, models)
    out = np.empty((*x.shape[:2], means.shape[1]), x.dtype)
    run(_scores, n_parts, x, *mixture, out)
    return torch.from_numpy(out.reshape(*frames.shape[:2], means.shape[1]))


def moments(
    frames: Tensor,
    means: Tensor,
    inverse_std: Tensor,
    log_peak: Tensor,
    models: Tensor | None,
    occupancy: Tensor,
) -> tuple[Tensor, ...]:
    n_parts, x, *mixture = _arguments(frames, means, inverse_std, log_peak, models)
    _, n_states, _, n_features = means.shape
    centres = _by_lane(padded(array(means), 0.0))
    mass = array(occupancy).astype(x.dtype, copy=False).reshape(*x.shape[:2], n_states)
    counts = np.zeros((n_parts, *centres.shape[:3], LANES))
    sums = np.zeros((n_parts, *centres.shape[:4], 2 * LANES))
    run(_moments, n_parts, x, *mixture, centres, mass, negligible(x), counts, sums)
    first, second = np.split(sums.sum(0)[..., :n_features, :], 2, axis=-1)
    return tuple(_by_state(part, n_states) for part in (counts.sum(0), first, second))
