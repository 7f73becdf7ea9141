"""Recursions over dense transition matrices.

A step in log space takes S² exponentials. These kernels take S: they exponentiate relative to the
frame's best state, multiply by the matrix, and take the logarithm. Where that product may have
underflowed, the step is redone in log space for the vector of states concerned. Until they have
shrunk too far, the forward pass carries the products on, so that a frame need not wait for the
logarithm and the exponential of the one before.

A long sequence may be cut into ``C`` chunks, for several threads. Each but the first starts from
a guess, ``LEAD`` frames early, which most chains soon forget. ``joins`` has what each chunk held
on entering and on leaving its own frames, so that the caller can tell whether this one did.

``arcs[graph, i, j]`` is the log weight from ``i`` to ``j``. ``matrix`` is ``exp(arcs - shift)``,
where ``shift`` is each column's maximum. Both axes are padded to a multiple of ``LANES``.
"""

from typing import Any

import numpy as np

from hmmtorch.kernels.cpu.support.runtime import Array, inline, kernel
from hmmtorch.kernels.cpu.support.simd import (
    LANES,
    any_below,
    any_nonzero,
    cast,
    flush,
    fma,
    keep_loops_rolled,
    lane_max,
    lane_sum,
    load,
    load_first,
    load_one,
    maximum,
    splat,
    store,
    store_first,
)
from hmmtorch.kernels.cpu.support.vmath import exp, log

_SHRUNK = 2.0**-8
LEAD = 512


@inline
def _leave_log_space(row: Array, linear: Array, smallest: float) -> Any:
    """Fill ``linear`` with ``exp(row - top)``, and return ``top``, the row's maximum."""
    keep_loops_rolled()
    top = splat(-np.inf, row)
    for i in range(0, len(row), LANES):
        top = maximum(top, load(row, (i,)))
    top = lane_max(top)
    for i in range(0, len(row), LANES):
        store(linear, (i,), flush(exp(cast(load(row, (i,)) - top, linear)), smallest))
    return top


@inline
def _product(vector: Array, matrix: Array, graph: int, j: int) -> Any:
    """Entries ``j`` to ``j + 7`` of ``vector @ matrix[graph]``, in four independent sums."""
    keep_loops_rolled()
    a = b = c = d = splat(0.0, matrix)
    for i in range(0, len(vector), 4):
        a = fma(load_one(vector, (i,)), load(matrix, (graph, i, j)), a)
        b = fma(load_one(vector, (i + 1,)), load(matrix, (graph, i + 1, j)), b)
        c = fma(load_one(vector, (i + 2,)), load(matrix, (graph, i + 2, j)), c)
        d = fma(load_one(vector, (i + 3,)), load(matrix, (graph, i + 3, j)), d)
    return (a + b) + (c + d)


@inline
def _best_arrival(row: Array, arcs: Array, graph: int, j: int) -> Any:
    """:func:`_product` in the max semiring."""
    keep_loops_rolled()
    a = b = splat(-np.inf, row)
    for i in range(0, len(row), 2):
        a = maximum(a, load_one(row, (i,)) + load(arcs, (graph, i, j)))
        b = maximum(b, load_one(row, (i + 1,)) + load(arcs, (graph, i + 1, j)))
    return maximum(a, b)


@inline
def _exact_sum(row: Array, arcs: Array, graph: int, j: int, like: Array) -> Any:
    """Log-sum-exp's parts: each state's best incoming score, and the sum of all relative to it."""
    keep_loops_rolled()
    top = _best_arrival(row, arcs, graph, j)
    total = splat(0.0, like)
    for i in range(len(row)):
        total = total + exp(cast(load_one(row, (i,)) + load(arcs, (graph, i, j)) - top, like))
    return top, total


@inline
def _frames_of(chunk: int, n_chunks: int, length: int) -> tuple[int, int]:
    return chunk * length // n_chunks, (chunk + 1) * length // n_chunks


@kernel
def forward(
    part: int,
    n_parts: int,
    emissions: Array,  # (B, T, G, S)
    arcs: Array,  # (G or B * G, padded S, padded S)
    matrix: Array,
    shift: Array,
    smallest: float,
    trusted: float,
    start: Array,  # (1 + (G or B * G), padded S): the last row is the guess
    lengths: Array,
    best: bool,
    joins: Array,  # out: (B, G, C, 2, S)
    alpha: Array,  # out: (B, T or 0, G, S)
) -> None:
    keep_loops_rolled()
    n_batch, _, n_graphs, n_states = emissions.shape
    row, following = np.empty(arcs.shape[1]), np.empty(arcs.shape[1])
    gains, linear = np.empty(arcs.shape[1]), np.empty(arcs.shape[1], emissions.dtype)
    totals = np.empty(arcs.shape[1], emissions.dtype)
    zero = splat(0.0, emissions)
    for piece in range(part, n_batch * n_graphs * joins.shape[2], n_parts):
        item, chunk = piece // joins.shape[2], piece % joins.shape[2]
        b, g, graph = item // n_graphs, item % n_graphs, item % len(arcs)
        first, stop = _frames_of(chunk, joins.shape[2], lengths[b])
        faults = zero  # The maximum ignores a NaN, so record it here.
        level, carried, origin = splat(0.0, row), False, first - LEAD if chunk else 0
        for t in range(origin, stop):
            if t > origin and not (best or carried):
                level = _leave_log_space(row, linear, smallest)
            carried, peak = t > origin and not best, splat(-np.inf, row)
            for j in range(0, n_states, LANES):
                emission = load_first(emissions, (b, t, g, j), n_states - j)
                faults = faults + maximum(emission, zero) * zero
                if t == origin:
                    top = load(start, (len(start) - 1 if chunk else item % (len(start) - 1), j))
                elif best:
                    top = _best_arrival(row, arcs, graph, j)
                else:
                    top, total = load(shift, (graph, j)), _product(linear, matrix, graph, j)
                    gain = top + cast(emission, row)
                    peak, top = maximum(peak, gain), top + level
                    store(gains, (j,), gain)
                    store(totals, (j,), total)
                    if any_below(total, trusted):
                        top, total = _exact_sum(row, arcs, graph, j, linear)
                        carried = False
                    top = top + cast(log(total), row)
                top = top + cast(emission, row)
                store(following, (j,), top)
                if t < first:
                    store_first(joins, (b, g, chunk, 0, j), top, n_states - j)
                elif alpha.shape[1]:
                    store_first(alpha, (b, t, g, j), top, n_states - j)
            for j in range(0, n_states, LANES):
                store(row, (j,), load(following, (j,)))
            if carried:
                peak, most = lane_max(peak), zero
                for j in range(0, n_states, LANES):
                    share = flush(exp(cast(load(gains, (j,)) - peak, linear)), smallest)
                    share = share * load(totals, (j,))
                    store(linear, (j,), flush(share, smallest))
                    most = maximum(most, share)
                level, most = level + peak, lane_max(most)
                carried = not (any_below(most, _SHRUNK) or any_below(splat(2.0, most) - most, 0.0))
        for j in range(0, n_states, LANES):
            final = load(row, (j,)) + cast(lane_sum(faults), row)
            store_first(joins, (b, g, chunk, 1, j), final, n_states - j)
        for t in range(lengths[b], 0 if chunk else alpha.shape[1]):
            for j in range(0, n_states, LANES):
                store_first(alpha, (b, t, g, j), splat(-np.inf, row), n_states - j)


@kernel
def backward(
    part: int,
    n_parts: int,
    alpha: Array,  # (B, T, G, S)
    arcs: Array,
    matrix: Array,
    transposed: Array,
    smallest: float,
    trusted: float,
    seeds: Array,  # (B, G, C, padded S): the posterior of the frame at which each chunk starts
    weights: Array,  # (B, G)
    lengths: Array,
    negligible: float,
    joins: Array,  # out: (B, G, C, 2, S)
    occupancy: Array,  # out: (B, T, G, S)
    counts: Array,  # out: (1 or B or n_parts, G, padded S, padded S), or empty
) -> None:
    keep_loops_rolled()
    n_batch, _, n_graphs, n_states = alpha.shape
    n_padded = arcs.shape[1]
    row, posterior, exact = np.empty(n_padded), np.empty(n_padded), np.empty((n_padded, LANES))
    linear, ratio = np.empty(n_padded, matrix.dtype), np.empty(n_padded, matrix.dtype)
    earlier, outside = np.empty(n_padded), np.empty(n_padded)
    for j in range(n_padded):
        outside[j] = 0.0 if j < n_states else -np.inf
    zero = splat(0.0, row)
    for piece in range(part, n_batch * n_graphs * joins.shape[2], n_parts):
        item, chunk = piece // joins.shape[2], piece % joins.shape[2]
        b, g, graph = item // n_graphs, item % n_graphs, item % len(arcs)
        first, stop = _frames_of(chunk, joins.shape[2], lengths[b])
        slot = b if len(arcs) > n_graphs else part
        weight = splat(weights[b, g], row)
        for t in range(lengths[b], 0 if chunk else alpha.shape[1]):
            for j in range(0, n_states, LANES):
                store_first(occupancy, (b, t, g, j), splat(0.0, occupancy), n_states - j)
        for j in range(0, n_states, LANES):
            store(posterior, (j,), load(seeds, (b, g, chunk, j)))
        for t in range(min(stop + LEAD, lengths[b]) - 1, first - 1, -1):
            counted = len(counts) > 0 and t < stop
            for j in range(0, n_states, LANES):
                if t >= stop - 1:
                    store_first(joins, (b, g, chunk, 0, j), load(posterior, (j,)), n_states - j)
                if t < stop:
                    mass = cast(flush(load(posterior, (j,)) * weight, negligible), occupancy)
                    store_first(occupancy, (b, t, g, j), mass, n_states - j)
            if t == 0:
                break
            for i in range(0, n_states, LANES):
                values = load_first(alpha, (b, t - 1, g, i), n_states - i)
                store(row, (i,), values + load(outside, (i,)))
                store(earlier, (i,), zero)
            _leave_log_space(row, linear, smallest)
            for j in range(0, n_states, LANES):
                mass = load(posterior, (j,))
                store(ratio, (j,), splat(0.0, ratio))
                if not any_nonzero(mass):
                    continue
                total = _product(linear, matrix, graph, j)
                if not any_below(total, trusted):
                    share = cast(mass, ratio) * (splat(1.0, ratio) / total)
                    store(ratio, (j,), flush(share, smallest))
                    for i in range(n_states if counted else 0):
                        flow = load_one(linear, (i,)) * load(matrix, (graph, i, j)) * share
                        flow = fma(cast(flow, row), weight, load(counts, (slot, g, i, j)))
                        store(counts, (slot, g, i, j), flow)
                    continue
                top, total = _exact_sum(row, arcs, graph, j, linear)
                mass = mass / maximum(cast(total, row), splat(1.0, row))
                for i in range(n_states):
                    arrival = load_one(row, (i,)) + load(arcs, (graph, i, j))
                    sent = cast(exp(cast(arrival - top, linear)), row) * mass
                    store(exact, (i, 0), lane_sum(sent))
                    earlier[i] += exact[i, 0]
                    if counted:
                        sent = fma(sent, weight, load(counts, (slot, g, i, j)))
                        store(counts, (slot, g, i, j), sent)
            whole = zero
            for i in range(0, n_states, LANES):
                received = load(linear, (i,)) * _product(ratio, transposed, graph, i)
                mass = flush(cast(received, row) + load(earlier, (i,)), negligible)
                store(posterior, (i,), mass)
                whole = whole + mass
            # Rounding would otherwise let the sum drift from 1 over a long sequence.
            if t % 8 == 1:
                whole = maximum(lane_sum(whole), splat(negligible, row))
                for i in range(0, n_states, LANES):
                    store(posterior, (i,), load(posterior, (i,)) / whole)
        for j in range(0, n_states, LANES):
            store_first(joins, (b, g, chunk, 1, j), load(posterior, (j,)), n_states - j)
