"""The recursions over sparse graphs, one sequence per thread. Shapes are in ``kernels.arcs``."""

import math

import numpy as np
from torch import Tensor

from hmmtorch.kernels.arcs import ForwardPass, Incoming
from hmmtorch.kernels.cpu.support import vmath
from hmmtorch.kernels.cpu.support.runtime import Array, array, helper, inline, kernel
from hmmtorch.kernels.cpu.support.simd import LANES, load, splat, store
from hmmtorch.kernels.cpu.support.threads import count_parts, run

_ONE, _TWO = np.uint64(1), np.uint64(2)
_LOG_CUTOFF = 40.0  # A log score this far below the best is lost to float64 rounding.
_ARCS_PER_NODE = 4  # Above this, it pays to take each node's exponential once, not each arc's.
_LOG_TINY, _SAFE_SUM = -300.0, 1e-100  # A sum above the second has lost nothing to the first.


@inline
def _gather(
    row: Array, sources: Array, log_weights: Array, first: int, stop: int, terms: Array
) -> float:
    """Write the scores through arcs ``first`` to ``stop`` into ``terms``, and return the best.

    Unsigned indices avoid numba's check for negative ones.
    """
    top = -math.inf
    for arc in range(np.uint64(first), np.uint64(stop)):
        value = row[np.uint64(sources[arc])] + log_weights[arc]
        terms[arc] = value
        top = max(top, value)
    return top


@helper
def _exponentials(values: Array, out: Array) -> float:
    """Fill ``out`` with the exponentials of ``values`` less the largest, which is returned."""
    top = -math.inf
    for i in range(len(out)):
        top = max(top, values[i])
    for i in range(len(out)):
        out[i] = 0.0 if values[i] - top < _LOG_TINY else math.exp(values[i] - top)
    return top


@helper
def _arrive(
    row: Array,
    sources: Array,
    log_weights: Array,
    scaled: tuple[Array, Array, float],
    firsts: Array,
    best: bool,
    terms: Array,
    narrow: Array,
    out: Array,
) -> None:
    """Fill ``out`` with the incoming scores of consecutive nodes, whose arcs start at ``firsts``.

    For a node with two arcs, the ``log(1 + exp(-gap))`` term is added afterwards, vectorised.
    ``scaled`` has room for the exponentials of ``row``, those of the weights or else nothing, and
    the weights' offset.
    """
    faults, (probs, weights, offset) = 0.0, scaled
    if len(weights):
        offset += _exponentials(row, probs)
    for node in range(len(out)):
        first, stop = np.uint64(firsts[node]), np.uint64(firsts[node + 1])
        if stop - first == _TWO:  # Most states have a self-loop and one other arc.
            a = row[np.uint64(sources[first])] + log_weights[first]
            b = row[np.uint64(sources[first + _ONE])] + log_weights[first + _ONE]
            out[node], narrow[node] = max(a, b), -abs(a - b)
            faults += (a != a) | (b != b)
            continue
        total = 0.0
        for arc in range(first, stop if len(weights) else first):
            total += probs[np.uint64(sources[arc])] * weights[arc]
        if total > _SAFE_SUM:
            out[node], narrow[node] = offset + math.log(total), -math.inf
            continue
        top, total = _gather(row, sources, log_weights, first, stop, terms), 0.0
        for arc in range(first, stop):
            faults += terms[arc] != terms[arc]
            if not best and terms[arc] > top - _LOG_CUTOFF:
                total += math.exp(terms[arc] - top)
        out[node], narrow[node] = top + math.log(total) if total > 1 else top, -math.inf
    if faults:
        out[:] = math.nan
    if best:
        return
    one = splat(1.0, narrow)
    for node in range(0, len(out), LANES):
        store(narrow, (node,), vmath.log(one + vmath.exp(load(narrow, (node,)))))
    for node in range(len(out)):
        out[node] += narrow[node]


@kernel
def _forward(
    part: int,
    n_parts: int,
    log_emissions: Array,
    sources: Array,
    log_weights: Array,
    firsts: Array,
    lengths: Array,
    best: bool,
    rows: Array,
) -> None:
    n_states, n_rows = log_emissions.shape[2], rows.shape[1]
    terms = np.empty(sources.shape[1])
    narrow = np.zeros(rows.shape[2] + LANES, log_emissions.dtype)
    dense = not best and len(terms) > _ARCS_PER_NODE * rows.shape[2]
    probs, scales = np.empty(rows.shape[2]), np.empty(len(terms) * dense)
    for b in range(part, len(rows), n_parts):
        g = b % len(sources)
        own, weights, starts = sources[g], log_weights[g], firsts[g]
        offset = _exponentials(weights, scales)
        # Junctions come from states alone, and are not yet written.
        onward, inward = (probs, scales, offset), (probs[:n_states], scales, offset)
        for t in range(lengths[b]):
            row = rows[b, t % n_rows]
            if t > 0:
                before, states = rows[b, (t - 1) % n_rows], row[:n_states]
                _arrive(before, own, weights, onward, starts, best, terms, narrow, states)
                for state in range(n_states):
                    row[state] += log_emissions[b, t, state]
            rest = starts[n_states:]
            _arrive(row, own, weights, inward, rest, best, terms, narrow, row[n_states:])


@helper
def _propagate_posteriors(
    mass: Array,
    row: Array,
    sources: Array,
    log_weights: Array,
    firsts: Array,
    best: bool,
    least: float,
    terms: Array,
    before: Array,
    uses: Array,
) -> None:
    """Distribute each node's posterior ``mass`` over its incoming arcs and their sources."""
    for node in range(len(mass)):
        if not mass[node] > least:
            continue
        first, stop = firsts[node], firsts[node + 1]
        top, total = _gather(row, sources, log_weights, first, stop, terms), 0.0
        for arc in range(first, stop):
            if terms[arc] == top:
                terms[arc] = 0.0 if best and total else 1.0
            else:
                terms[arc] = 0.0 if best else math.exp(terms[arc] - top)
            total += terms[arc]
        scale = mass[node] / total
        for arc in range(first, stop):
            before[sources[arc]] += terms[arc] * scale
            uses[arc] += terms[arc] * scale


@kernel
def _backward(
    part: int,
    n_parts: int,
    rows: Array,
    sources: Array,
    log_weights: Array,
    firsts: Array,
    final: Array,
    lengths: Array,
    scales: Array,
    best: bool,
    least: float,
    occupancy: Array,
    uses: Array,
) -> None:
    n_states = final.shape[1]
    terms, mass, before = np.empty(sources.shape[1]), np.empty(n_states), np.empty(rows.shape[2])
    for b in range(part, len(rows), n_parts):
        g = b % len(sources)
        own, weights, starts, used = sources[g], log_weights[g], firsts[g], uses[b]
        for state in range(n_states):
            before[state] = final[b, state]
        for t in range(lengths[b] - 1, -1, -1):
            for state in range(n_states):
                mass[state] = before[state] if before[state] > least else 0.0
                occupancy[b, t, state] = mass[state] * scales[b]
            if t > 0:
                before[:] = 0.0
                row, crossing, rest = rows[b, t - 1], before[n_states:], starts[n_states:]
                _propagate_posteriors(
                    mass, row, own, weights, starts, best, least, terms, before, used
                )
                _propagate_posteriors(
                    crossing, row, own, weights, rest, best, least, terms, before, used
                )
        for arc in range(len(used)):
            used[arc] *= scales[b]


def _layout(arcs: Incoming) -> tuple[Array, ...]:
    return array(arcs.sources), array(arcs.log_weights), array(arcs.firsts)


def _n_parts(arcs: Incoming, lengths: Tensor) -> int:
    return count_parts(len(lengths), 8 * int(lengths.sum()) * arcs.sources.shape[1])


def forward(inputs: ForwardPass) -> None:
    log_emissions, arcs, lengths, best, rows = inputs
    arrays = array(log_emissions), *_layout(arcs), array(lengths), best
    run(_forward, _n_parts(arcs, lengths), *arrays, array(rows))


def backward(
    inputs: ForwardPass, final: Tensor, weights: Tensor, occupancy: Tensor, uses: Tensor
) -> None:
    _, arcs, lengths, best, rows = inputs
    # At any frame, most nodes of a large graph are below this posterior, and are skipped.
    least = float(np.finfo(array(occupancy).dtype).eps) ** 1.5
    arrays = array(rows), *_layout(arcs), array(final), array(lengths), array(weights), best, least
    run(_backward, _n_parts(arcs, lengths), *arrays, array(occupancy), array(uses))
