"""Recursions over left-to-right bands.

The ``P`` states of all the graphs lie along one axis, so that a vector spans several words.
``arcs[set, k, p]`` is the log weight from ``p - k`` to ``p``, and is ``-inf`` between words.
Rows of alphas start with ``width`` spare entries, so that ``p - k`` is always in bounds.
"""

import numpy as np

from hmmtorch.kernels.cpu.runtime import Array, kernel
from hmmtorch.kernels.cpu.simd import (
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
from hmmtorch.kernels.cpu.vmath import exp, log


@kernel
def forward(
    part: int,
    n_parts: int,
    emissions: Array,  # (B, T, P)
    arcs: Array,  # (1 or B, width, padded P)
    start: Array,  # (1 or B, padded P)
    lengths: Array,
    best: bool,
    last: Array,  # out: (B, P)
    alpha: Array,  # out: (B, T or 0, P)
) -> None:
    keep_loops_rolled()
    n_batch, _, n_states = emissions.shape
    _, width, n_padded = arcs.shape
    rows = np.full((2, width + n_padded), -np.inf)
    # The maximum drops a NaN, which keeps it out of the next word. This row remembers it.
    faults = np.empty(n_padded, emissions.dtype)
    # The best arrival counts 1 and needs no exponential. Row 0 sums it and the others' shares.
    losers, gaps = np.empty((width, LANES)), np.empty((width, n_padded), emissions.dtype)
    gaps[0] = 1.0
    zero = splat(0.0, emissions)
    for b in range(part, n_batch, n_parts):
        graph = b % len(arcs)
        faults[:] = 0.0
        for t in range(lengths[b]):
            now, before = t & 1, ~t & 1
            for p in range(0, n_states, LANES):
                if t == 0:
                    top = load(start, (b % len(start), p))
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
                emission = load_first(emissions, (b, t, p), n_states - p)
                store(faults, (p,), load(faults, (p,)) + maximum(emission, zero) * zero)
                top = load(rows, (now, width + p)) + cast(emission, rows)
                if not best:
                    top = top + cast(log(load(gaps, (0, p))), rows)
                    store(gaps, (0, p), splat(1.0, gaps))
                store(rows, (now, width + p), top)
                if alpha.shape[1]:
                    store_first(alpha, (b, t, p), top, n_states - p)
        for p in range(n_states):
            last[b, p] = rows[(lengths[b] - 1) & 1, width + p] + faults[p]
        alpha[b, lengths[b] :] = -np.inf


@kernel
def backward(
    part: int,
    n_parts: int,
    alpha: Array,  # (B, T, P)
    arcs: Array,
    seed: Array,  # (B, padded P): the weighted posterior of the last frame
    lengths: Array,
    negligible: float,
    occupancy: Array,  # out: (B, T, P)
    counts: Array,  # out: (1 or B or n_parts, width, padded P)
) -> None:
    keep_loops_rolled()
    n_batch, _, n_states = alpha.shape
    _, width, n_padded = arcs.shape
    row = np.full(width + n_padded, -np.inf)
    posterior = np.empty(n_padded)
    flow = np.zeros((width, n_padded + width))
    zero = splat(0.0, row)
    for b in range(part, n_batch, n_parts):
        graph = b % len(arcs)
        slot = b if len(arcs) > 1 else part
        occupancy[b, lengths[b] :] = 0.0
        for p in range(0, n_states, LANES):
            store(posterior, (p,), load(seed, (b, p)))
        for t in range(lengths[b] - 1, -1, -1):
            for p in range(0, n_states, LANES):
                mass = flush(load(posterior, (p,)), negligible)
                store(posterior, (p,), mass)
                store_first(occupancy, (b, t, p), cast(mass, occupancy), n_states - p)
                if t > 0:
                    store(row, (width + p,), load_first(alpha, (b, t - 1, p), n_states - p))
            if t == 0:
                break
            for p in range(0, n_states, LANES):
                mass = load(posterior, (p,))
                if not any_nonzero(mass):
                    for k in range(width):
                        store(flow, (k, p), zero)
                    continue
                top = splat(-np.inf, row)
                for k in range(width):
                    top = maximum(top, load(row, (width + p - k,)) + load(arcs, (graph, k, p)))
                total = zero
                for k in range(width):
                    arrival = load(row, (width + p - k,)) + load(arcs, (graph, k, p))
                    share = cast(exp(cast(arrival - top, occupancy)), row)
                    store(flow, (k, p), share)
                    total = total + share
                mass = mass / maximum(total, splat(1.0, row))  # The total is 0 or at least 1.
                for k in range(width):
                    share = load(flow, (k, p)) * mass
                    store(flow, (k, p), share)
                    store(counts, (slot, k, p), load(counts, (slot, k, p)) + share)
            for p in range(0, n_states, LANES):
                mass = zero
                for k in range(width):
                    mass = mass + load(flow, (k, p + k))
                store(posterior, (p,), mass)
