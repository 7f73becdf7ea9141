"""Recursions over left-to-right bands.

The ``P`` states of all the graphs lie along one axis, so that a vector spans several words.
``arcs[set, k, p]`` is the log weight from ``p - k`` to ``p``, and is ``-inf`` between words.
Rows of alphas start with ``width`` padding entries, so that ``p - k`` is always in bounds.
"""

import numpy as np

from hmmtorch.kernels.cpu.support.runtime import Array, allocating, inline, kernel
from hmmtorch.kernels.cpu.support.simd import (
    LANES,
    any_nonzero,
    cast,
    flush,
    keep_loops_rolled,
    load,
    load_first,
    maximum,
    minimum,
    splat,
    store,
    store_first,
)
from hmmtorch.kernels.cpu.support.vmath import exp, log


@allocating
def workspace(arcs: Array, like: Array) -> tuple[Array, Array, Array, Array]:
    """The buffers that :func:`step` reuses across frames. ``like`` has the emissions' dtype."""
    _, width, n_padded = arcs.shape
    rows = np.full((2, width + n_padded), -np.inf)
    # The maximum ignores a NaN, which keeps it out of the next word. This row records it.
    faults = np.empty(n_padded, like.dtype)
    # In log-sum-exp the largest term is 1 and needs no exp. Row 0 of `gaps` holds the sum.
    losers, gaps = np.empty((width, LANES)), np.ones((width, n_padded), like.dtype)
    return rows, faults, losers, gaps


@inline
def step(
    space: tuple[Array, Array, Array, Array],
    arcs: Array,  # (1 or B, width, padded P)
    start: Array,  # (1 or B, padded P)
    b: int,
    t: int,
    emissions: Array,  # (rows, P)
    factors: Array | None,  # (rows, padded P)
    row: int,
    best: bool,
    alpha: Array,  # out: (rows or 0, P)
    alpha_row: int,
) -> None:
    """Advance sequence ``b`` to frame ``t``, whose log scores are ``emissions[row]``.

    A mixture passes its sum over components in ``factors[row]``, so that one logarithm serves
    both that sum and the sum over incoming arcs.
    """
    keep_loops_rolled()
    rows, faults, losers, gaps = space
    n_states, width = alpha.shape[1], arcs.shape[1]
    now, before, graph, zero = t & 1, ~t & 1, b if len(arcs) > 1 else 0, splat(0.0, gaps)
    for p in range(0, n_states, LANES):
        if t == 0:
            top = load(start, (b % len(start), p))
            store(faults, (p,), zero)
        else:
            top = load(rows, (before, width + p)) + load(arcs, (graph, 0, p))
            for k in range(1, width):
                arrival = load(rows, (before, width + p - k)) + load(arcs, (graph, k, p))
                store(losers, (k, 0), minimum(top, arrival))
                top = maximum(top, arrival)
            for k in range(1, width):
                store(gaps, (k, p), cast(load(losers, (k, 0)) - top, gaps))
        store(rows, (now, width + p), top)
    # Short loops, whose iterations the processor can overlap. One long one would stall.
    for k in range(1, width if t > 0 and not best else 1):
        for p in range(0, n_states, LANES):
            store(gaps, (0, p), load(gaps, (0, p)) + exp(load(gaps, (k, p))))
    for p in range(0, n_states, LANES):
        emission = load_first(emissions, (row, p), n_states - p)
        store(faults, (p,), load(faults, (p,)) + maximum(emission, zero) * zero)
        top = load(rows, (now, width + p)) + cast(emission, rows)
        if not best:
            total = load(gaps, (0, p))
            if factors is not None:
                total = total * load(factors, (row, p))
            top = top + cast(log(total), rows)
            store(gaps, (0, p), splat(1.0, gaps))
        store(rows, (now, width + p), top)
        if len(alpha):
            store_first(alpha, (alpha_row, p), top, n_states - p)


@inline
def finish(space: tuple[Array, Array, Array, Array], t: int, last: Array, b: int) -> None:
    """Write the alphas of frame ``t`` to ``last[b]``."""
    keep_loops_rolled()
    rows, faults, losers, _ = space
    for p in range(last.shape[1]):
        last[b, p] = rows[t & 1, len(losers) + p] + faults[p]


@kernel
def forward(
    part: int,
    n_parts: int,
    emissions: Array,  # (B * T, P)
    arcs: Array,
    start: Array,
    lengths: Array,
    best: bool,
    last: Array,  # out: (B, P)
    alpha: Array,  # out: (B * T or 0, P)
) -> None:
    keep_loops_rolled()
    n_frames, space = len(emissions) // len(lengths), workspace(arcs, emissions)
    for b in range(part, len(lengths), n_parts):
        first = b * n_frames
        for t in range(lengths[b]):
            step(space, arcs, start, b, t, emissions, None, first + t, best, alpha, first + t)
        finish(space, lengths[b] - 1, last, b)
        alpha[first + lengths[b] : first + n_frames] = -np.inf


@kernel
def backward(
    part: int,
    n_parts: int,
    alpha: Array,  # (rows, P)
    firsts: Array,  # (B + 1,): the row at which each sequence starts
    arcs: Array,
    seed: Array,  # (B, padded P): the weighted posterior of the last frame
    lengths: Array,
    negligible: float,
    occupancy: Array,  # out: (rows, P)
    counts: Array,  # out: (1 or B or n_parts, width, padded P)
) -> None:
    keep_loops_rolled()
    n_batch, n_states = len(lengths), alpha.shape[1]
    _, width, n_padded = arcs.shape
    row = np.full(width + n_padded, -np.inf)
    posterior, flow = np.empty(n_padded), np.zeros((width, n_padded + width))
    shares = np.empty((width, n_padded), occupancy.dtype)
    live = np.empty(n_padded // LANES, np.int64)  # The vectors with a non-zero posterior.
    zero = splat(0.0, row)
    for b in range(part, n_batch, n_parts):
        graph, slot = (b, b) if len(arcs) > 1 else (0, part)
        first = firsts[b]
        occupancy[first + lengths[b] : firsts[b + 1]] = 0.0
        for p in range(0, n_states, LANES):
            store(flow, (0, p), load(seed, (b, p)))
        for t in range(lengths[b] - 1, -1, -1):
            n_live = 0
            for p in range(0, n_states, LANES):
                mass = zero
                for k in range(width if t < lengths[b] - 1 else 1):
                    mass = mass + load(flow, (k, p + k))
                mass = flush(mass, negligible)
                store(posterior, (p,), mass)
                store_first(occupancy, (first + t, p), cast(mass, occupancy), n_states - p)
                live[n_live] = p
                n_live += any_nonzero(mass)
            if t == 0:
                break
            for p in range(0, n_states, LANES):
                store(row, (width + p,), load_first(alpha, (first + t - 1, p), n_states - p))
                for k in range(width):
                    store(flow, (k, p), zero)
            # Short loops again, as in the forward step.
            for i in range(n_live):
                p, top = live[i], splat(-np.inf, row)
                for k in range(width):
                    top = maximum(top, load(row, (width + p - k,)) + load(arcs, (graph, k, p)))
                for k in range(width):
                    arrival = load(row, (width + p - k,)) + load(arcs, (graph, k, p))
                    store(shares, (k, p), cast(arrival - top, shares))
            for k in range(width):
                for i in range(n_live):
                    store(shares, (k, live[i]), exp(load(shares, (k, live[i]))))
            for i in range(n_live):
                p, total = live[i], zero
                for k in range(width):
                    total = total + cast(load(shares, (k, p)), row)
                # The total is 0 or at least 1.
                mass = load(posterior, (p,)) / maximum(total, splat(1.0, row))
                for k in range(width):
                    share = cast(load(shares, (k, p)), row) * mass
                    store(flow, (k, p), share)
                    store(counts, (slot, k, p), load(counts, (slot, k, p)) + share)
