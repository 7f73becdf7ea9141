"""Sums over prepared graphs, one sequence per thread. The layout is in ``kernels.prepared``."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from hmmtorch.kernels.cpu.support import vmath
from hmmtorch.kernels.cpu.support.runtime import (
    Array,
    allocating,
    array,
    helper,
    inline,
    kernel,
    negligible,
)
from hmmtorch.kernels.cpu.support.simd import (
    LANES,
    any_below,
    any_nonzero,
    flush,
    fma,
    gather,
    lane_max,
    lane_sum,
    load,
    maximum,
    minimum,
    splat,
    store,
)
from hmmtorch.kernels.cpu.support.threads import count_parts, run
from hmmtorch.kernels.prepared import SweepInputs

_FEW_ARCS = 3  # With more, a node sums probabilities, unless that may have lost a term.


@inline
def _arrivals(row: Array, probs: Array, arcs: Any, first: int, stop: int, terms: Array) -> Any:
    """The incoming log scores of a slice, from its rows of arcs, ``first`` to ``stop``."""
    sources, log_weights, weights, safe_sum = arcs
    total = splat(0.0, row)
    if stop - first > _FEW_ARCS and len(weights):
        for k in range(first, stop):
            total = fma(gather(probs, sources, (k, 0)), load(weights, (k, 0)), total)
        if not any_below(total, safe_sum):
            return vmath.log(total)
    top = gather(row, sources, (first, 0)) + load(log_weights, (first, 0))
    if stop - first == 1:
        return top
    if stop - first == 2:
        other = gather(row, sources, (first + 1, 0)) + load(log_weights, (first + 1, 0))
        top, other = maximum(top, other), minimum(top, other)
        return top + vmath.log(splat(1.0, row) + vmath.exp(other - top))
    store(terms, (0, 0), top)
    for k in range(first + 1, stop):
        term = gather(row, sources, (k, 0)) + load(log_weights, (k, 0))
        store(terms, (k - first, 0), term)
        top = maximum(top, term)
    total = splat(0.0, row)
    for k in range(stop - first):
        total = total + vmath.exp(load(terms, (k, 0)) - top)
    return top + vmath.log(total)


@helper
def _exponentials(values: Array, least: float, spare: Array) -> tuple[float, float]:
    """Replace ``values`` by their exponentials less the largest. Returns that, and their sum."""
    top, total = splat(-math.inf, values), splat(0.0, values)
    for i in range(0, len(values), LANES):
        top = maximum(top, load(values, (i,)))
    top = lane_max(top)
    for i in range(0, len(values), LANES):
        share = flush(vmath.exp(load(values, (i,)) - top), least)
        store(values, (i,), share)
        total = total + share
    store(spare, (0, 0), top)
    store(spare, (1, 0), lane_sum(total))
    return spare[0, 0], spare[1, 0]


@allocating
def _sweep(
    scores: Array,
    levels: Array,
    graph: Any,
    reverse: bool,
    rows: Array,
    occupancy: Array,
    scale: float,
    thresholds: tuple[float, float, float],
) -> float:
    """A forward sweep fills any ``rows``, and a reverse one turns them into ``occupancy``."""
    firsts, sources, log_weights, indices, limits = graph
    (least_prob, safe_sum, least_posterior), n_slices = thresholds, len(indices)
    degrees, dtype, n_states = firsts[1:] - firsts[:-1], scores.dtype, LANES * n_slices
    n_busy = 0
    for degree in degrees:
        n_busy += degree * (degree > _FEW_ARCS)
    weights = np.empty((len(sources) * (n_busy > len(degrees)), LANES), dtype)
    for k in range(len(weights)):
        store(weights, (k, 0), vmath.exp(load(log_weights, (k, 0))))
    row, probs = np.empty(LANES * len(degrees), dtype), np.empty(LANES * len(degrees), dtype)
    fresh, joint = np.empty(n_states, dtype), np.empty(n_states, dtype)
    terms = np.empty((degrees.max() + 1, LANES), dtype)
    arcs, offset = (sources, log_weights, weights, safe_sum), 0.0
    for step in range(len(scores)):
        t = len(scores) - 1 - step if reverse else step
        own, kept, now = scores[t], rows[t % len(rows)], splat(t, row)
        level, top = splat(levels[t], row), splat(-math.inf, row)
        for i in range(n_slices):
            value = load(limits, (i, 0, 0))
            if step:
                value = _arrivals(row, probs, arcs, firsts[i], firsts[i + 1], terms)
            if reverse:
                store(joint, (LANES * i,), value + gather(kept, indices, (i, 1, 0)))
            inside = minimum(now - load(limits, (i, 2, 0)), load(limits, (i, 3, 0)) - now)
            score = gather(own, indices, (i, 0, 0)) - level
            value = value + minimum(score, inside * splat(math.inf, row))
            store(fresh, (LANES * i,), value)
            top = maximum(top, value)
        top = lane_max(top)
        store(terms, (0, 0), top)
        if not math.isfinite(terms[0, 0]):
            return -math.inf
        offset += terms[0, 0]
        for i in range(len(degrees)):
            if i >= n_slices:
                value = _arrivals(row, probs, arcs, firsts[i], firsts[i + 1], terms)
            else:
                value = load(fresh, (LANES * i,)) - top
                if not reverse:
                    store(kept, (LANES * i,), value)
            store(row, (LANES * i,), value)
            if len(weights):
                store(probs, (LANES * i,), flush(vmath.exp(value), least_prob))
        if reverse:
            factor = scale / _exponentials(joint, least_posterior, terms)[1]
            for i in range(n_slices):
                for lane in range(LANES * any_nonzero(load(joint, (LANES * i,)))):
                    occupancy[t, indices[i, 0, lane]] += factor * joint[LANES * i + lane]
    for i in range(n_slices):
        store(joint, (LANES * i,), load(row, (LANES * i,)) + load(limits, (i, 1, 0)))
    best, total = _exponentials(joint, least_prob, terms)
    return offset + best + math.log(total)


@kernel
def _sweeps(
    part: int,
    n_parts: int,
    inputs: tuple[Array, ...],
    parts: tuple[Array, ...],
    max_states: int,
    thresholds: tuple[float, float, float],
    totals: Array,
    occupancy: Array,
    scale: float,
) -> None:
    scores, levels, lengths, graphs, offsets = inputs
    firsts, sources, log_weights, indices, limits = parts
    wanted = len(occupancy) > 0
    rows = np.empty((scores.shape[1] if wanted else 1, max_states), scores.dtype)
    for b in range(part, len(scores), n_parts):
        own, out = scores[b, : lengths[b]], occupancy[b] if wanted else rows
        for reverse in range(1 + wanted):
            (_, i, k, s), (_, j, m, u) = offsets[2 * graphs[b] + reverse :][:2]
            graph = firsts[i:j], sources[k:m], log_weights[k:m], indices[s:u], limits[s:u]
            total = _sweep(own, levels[b], graph, reverse > 0, rows, out, scale, thresholds)
            totals[b] = totals[b] if reverse else total
            if total == -math.inf:
                break


def sweep(inputs: SweepInputs, totals: Tensor, occupancy: Tensor, scale: float) -> None:
    parts, offsets, max_states, max_nodes = inputs.sweeps
    arrays = tuple(map(array, (*inputs[:4], offsets)))
    least, precision = negligible(arrays[0]), float(np.finfo(arrays[0].dtype).eps)
    thresholds = least, 100 * least / precision, precision**1.5
    n_parts = count_parts(len(totals), 8 * int(inputs.lengths.sum()) * max_nodes)
    outputs = array(totals), array(occupancy), scale
    run(_sweeps, n_parts, arrays, tuple(map(array, parts[1:])), max_states, thresholds, *outputs)
