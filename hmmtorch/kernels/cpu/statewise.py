"""Gaussian mixtures one state at a time, with vectors along the features.

Most (frame, state) pairs have negligible occupancy, and the moments skip them.
Full covariances, whose matrices fill the cache, are scored this way too.

``means`` is ``(states, M, padded D)``. ``factors`` is ``(states, M, rows, padded D)``, with one
row of ``1 / std`` or ``D`` rows of a lower triangular whitening matrix.
"""

from typing import Any

import numpy as np

from hmmtorch.kernels.cpu.support.runtime import Array, allocating, helper, inline, kernel
from hmmtorch.kernels.cpu.support.simd import (
    LANES,
    any_nonzero,
    cast,
    flush,
    fma,
    keep_loops_rolled,
    lane_max,
    load,
    load_first,
    load_one,
    maximum,
    splat,
    store,
    sum_each,
)
from hmmtorch.kernels.cpu.support.vmath import exp, log

_BLOCK = 256
_SPAN = 1024  # Frames per block for the moments. Each state visits only those it occupies.


@inline
def _diagonal_distances(rows: Array, i: int, means: Array, factors: Array, s: int, m: int) -> Any:
    """The squared Mahalanobis distances of ``rows[i : i + 8]`` from one Gaussian."""
    keep_loops_rolled()
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero = splat(0.0, rows)
    for d in range(0, rows.shape[1], LANES):
        slope = load(factors, (s, m, 0, d))
        offset = zero - slope * load(means, (s, m, d))
        z = fma(load(rows, (i, d)), slope, offset)
        s0 = fma(z, z, s0)
        z = fma(load(rows, (i + 1, d)), slope, offset)
        s1 = fma(z, z, s1)
        z = fma(load(rows, (i + 2, d)), slope, offset)
        s2 = fma(z, z, s2)
        z = fma(load(rows, (i + 3, d)), slope, offset)
        s3 = fma(z, z, s3)
        z = fma(load(rows, (i + 4, d)), slope, offset)
        s4 = fma(z, z, s4)
        z = fma(load(rows, (i + 5, d)), slope, offset)
        s5 = fma(z, z, s5)
        z = fma(load(rows, (i + 6, d)), slope, offset)
        s6 = fma(z, z, s6)
        z = fma(load(rows, (i + 7, d)), slope, offset)
        s7 = fma(z, z, s7)
    return sum_each((s0, s1, s2, s3, s4, s5, s6, s7))


@inline
def _full_distances(
    rows: Array, i: int, means: Array, factors: Array, s: int, m: int, centred: Array
) -> Any:
    """The same for a whitening matrix. ``centred`` ``(8, padded D)`` is scratch space."""
    keep_loops_rolled()
    total = zero = splat(0.0, rows)
    for f in range(LANES):
        for d in range(0, rows.shape[1], LANES):
            store(centred, (f, d), load(rows, (i + f, d)) - load(means, (s, m, d)))
    for d in range(0, rows.shape[1], LANES):
        a = b = c = e = f0 = g = h = k = zero
        for row in range(d, factors.shape[2]):
            column = load(factors, (s, m, row, d))
            a = fma(load_one(centred, (0, row)), column, a)
            b = fma(load_one(centred, (1, row)), column, b)
            c = fma(load_one(centred, (2, row)), column, c)
            e = fma(load_one(centred, (3, row)), column, e)
            f0 = fma(load_one(centred, (4, row)), column, f0)
            g = fma(load_one(centred, (5, row)), column, g)
            h = fma(load_one(centred, (6, row)), column, h)
            k = fma(load_one(centred, (7, row)), column, k)
        total = total + sum_each((a * a, b * b, c * c, e * e, f0 * f0, g * g, h * h, k * k))
    return total


@helper
def _mix(
    rows: Array,
    count: int,
    means: Array,
    factors: Array,
    log_peak: Array,
    s: int,
    centred: Array,
    shares: Array,
) -> None:
    """Fill ``shares`` ``(M + 1, rows)`` with each component's posterior for the first ``count``
    rows, and after them the state's log density."""
    keep_loops_rolled()
    n_components = means.shape[1]
    for m in range(n_components):
        for i in range(0, count, LANES):
            if log_peak[s, m] == -np.inf:  # Unused until mixture splitting reaches it.
                distances = splat(0.0, rows)
            elif factors.shape[2] == 1:
                distances = _diagonal_distances(rows, i, means, factors, s, m)
            else:
                distances = _full_distances(rows, i, means, factors, s, m, centred)
            store(shares, (m, i), fma(distances, splat(-0.5, rows), splat(log_peak[s, m], rows)))
    for i in range(0, count, LANES):
        top, total = load(shares, (0, i)), splat(0.0, rows)
        for m in range(1, n_components):
            top = maximum(top, load(shares, (m, i)))
        for m in range(n_components):
            store(shares, (m, i), exp(load(shares, (m, i)) - top))
            total = total + load(shares, (m, i))
        store(shares, (n_components, i), top + log(total))
        total = splat(1.0, rows) / maximum(total, splat(1.0, rows))
        for m in range(n_components):
            store(shares, (m, i), load(shares, (m, i)) * total)


@inline
def _copy_frame(frames: Array, b: int, t: int, rows: Array, i: int) -> None:
    for d in range(0, frames.shape[2], LANES):
        store(rows, (i, d), load_first(frames, (b, t, d), frames.shape[2] - d))


@kernel
def scores(
    part: int,
    n_parts: int,
    frames: Array,  # (B, T, D)
    models: Array,
    means: Array,
    factors: Array,
    log_peak: Array,
    out: Array,  # (B, T, S)
) -> None:
    keep_loops_rolled()
    n_batch, n_frames, n_states = out.shape
    _, n_components, n_padded = means.shape
    rows, centred = np.zeros((_BLOCK, n_padded), out.dtype), np.empty((LANES, n_padded), out.dtype)
    shares = np.empty((n_components + 1, _BLOCK), out.dtype)
    n_blocks = (n_frames + _BLOCK - 1) // _BLOCK
    for item in range(part, n_batch * n_blocks, n_parts):
        b, first = item // n_blocks, item % n_blocks * _BLOCK
        count = min(_BLOCK, n_frames - first)
        for i in range(count):
            _copy_frame(frames, b, first + i, rows, i)
        for state in range(n_states):
            s = models[b] * n_states + state
            _mix(rows, count, means, factors, log_peak, s, centred, shares)
            for i in range(count):
                out[b, first + i, state] = shares[n_components, i]


@allocating
def _occupied(
    occupancy: Array, b: int, first: int, precision: float, times: Array, counts: Array
) -> float:
    """List in ``times`` the block's frames with non-negligible occupancy, per state.

    Returns the threshold, which is the rounding error of the block's largest occupancy.
    """
    keep_loops_rolled()
    _, n_frames, n_states = occupancy.shape
    last, zero = min(first + _SPAN, n_frames), splat(0.0, occupancy)
    top = zero
    for t in range(first, last):
        for s in range(0, n_states, LANES):
            mass = load_first(occupancy, (b, t, s), n_states - s)
            top = maximum(top, maximum(mass, zero - mass))
    lanes = np.empty(LANES, occupancy.dtype)
    store(lanes, (0,), lane_max(top))
    least = max(precision * lanes[0], np.finfo(occupancy.dtype).tiny / precision)
    counts[:] = 0
    for t in range(first, last):
        for s in range(0, n_states, LANES):
            if any_nonzero(flush(load_first(occupancy, (b, t, s), n_states - s), least)):
                for state in range(s, min(s + LANES, n_states)):
                    times[state, counts[state]] = t - first
                    counts[state] += not abs(occupancy[b, t, state]) < least
    return least


@kernel
def moments(
    part: int,
    n_parts: int,
    frames: Array,  # (B, T, D)
    models: Array,
    means: Array,
    factors: Array,
    log_peak: Array,
    occupancy: Array,  # (B, T, S)
    precision: float,
    counts: Array,  # out: (states, M)
    sums: Array,  # out: (states, M, 1 + rows, padded D): first, then second
) -> None:
    keep_loops_rolled()
    n_batch, n_frames, n_states = occupancy.shape
    _, n_components, n_rows, n_padded = factors.shape
    dtype, zero = frames.dtype, splat(0.0, frames)
    rows, centred = np.zeros((_SPAN, n_padded), dtype), np.empty((LANES, n_padded), dtype)
    shares, weights = np.zeros((n_components + 1, _SPAN), dtype), np.empty(_SPAN, dtype)
    times, n_times = np.empty((n_states, _SPAN), np.int16), np.empty(n_states, np.int64)
    chosen = np.empty(_SPAN, np.int64)
    n_blocks = (n_frames + _SPAN - 1) // _SPAN
    for item in range(part, n_batch * n_blocks, n_parts):
        b, first = item // n_blocks, item % n_blocks * _SPAN
        least = _occupied(occupancy, b, first, precision, times, n_times)
        for state in range(n_states):
            s, count = models[b] * n_states + state, n_times[state]
            for i in range(count):
                _copy_frame(frames, b, first + times[state, i], rows, i)
            if count and n_components > 1:
                _mix(rows, count, means, factors, log_peak, s, centred, shares)
            for m in range(n_components):
                n_chosen, total = 0, 0.0
                for i in range(count):
                    weight = occupancy[b, first + times[state, i], state]
                    weight = weight * shares[m, i] if n_components > 1 else weight
                    chosen[n_chosen], weights[n_chosen] = i, weight
                    n_chosen += not abs(weight) < least
                if n_chosen == 0:
                    continue
                for k in range(n_chosen):
                    total += weights[k]
                counts[s, m] += total
                for d in range(0, n_padded, LANES):
                    mean, linear, square = load(means, (s, m, d)), zero, zero
                    for k in range(n_chosen):
                        x = load(rows, (chosen[k], d)) - mean
                        weighted = load_one(weights, (k,)) * x
                        linear, square = linear + weighted, fma(weighted, x, square)
                    at = (s, m, 0, d)
                    store(sums, at, load(sums, at) + cast(linear, sums))
                    if n_rows == 1:
                        at = (s, m, 1, d)
                        store(sums, at, load(sums, at) + cast(square, sums))
                        continue
                    # The lower triangle, in float64: rounding would hide a small eigenvalue.
                    for row in range(d, n_rows):
                        at, centre = (s, m, 1 + row, d), np.float64(means[s, m, row])
                        product = load(sums, at)
                        for k in range(n_chosen):
                            wide = cast(load(rows, (chosen[k], d)), sums) - cast(mean, sums)
                            scale = weights[k] * (rows[chosen[k], row] - centre)
                            product = fma(splat(scale, sums), wide, product)
                        store(sums, at, product)
