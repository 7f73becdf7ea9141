"""The semi-Markov recursions. Shapes are in ``kernels.segments``.

As in ``kernels.cpu.banded``, the ``P`` states of all the graphs lie along one axis. The sum over
durations, which is most of the work, takes eight of them at a time.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.kernels.cpu.support.runtime import Array, array, helper, inline, kernel, padded
from hmmtorch.kernels.cpu.support.simd import (
    LANES,
    any_nonzero,
    cast,
    keep_loops_rolled,
    load,
    load_first,
    maximum,
    splat,
    store,
    store_first,
)
from hmmtorch.kernels.cpu.support.threads import count_parts, run
from hmmtorch.kernels.cpu.support.vmath import exp, log
from hmmtorch.kernels.inputs import SegmentInputs
from hmmtorch.kernels.segments import Flows


@inline
def _ending_at(
    emissions: Array, enter: Array, weights: Array, b: int, t: int, p: int, out: Array
) -> Any:
    """Fill ``out[d]`` with the log weights of the segments of ``d + 1`` frames that end at ``t``.
    Return the largest, or NaN if any is."""
    keep_loops_rolled()
    left, zero, top = emissions.shape[2] - p, splat(0.0, out), splat(-np.inf, out)
    inside = faults = zero
    for d in range(min(len(weights), t + 1)):
        inside = inside + cast(load_first(emissions, (b, t - d, p), left), out)
        segment = inside + load_first(enter, (b, t - d, p), left) + load(weights, (d, p))
        store(out, (d, 0), segment)
        top, faults = maximum(top, segment), faults + maximum(segment, zero) * zero
    return top + faults


@inline
def _exponentiate(segments: Array, n: int, top: Any, like: Array) -> Any:
    """Turn ``n`` log weights into weights relative to ``top``, and return their sum."""
    keep_loops_rolled()
    total = splat(0.0, segments)
    for d in range(n):
        store(segments, (d, 0), cast(exp(cast(load(segments, (d, 0)) - top, like)), segments))
        total = total + load(segments, (d, 0))
    return total


@inline
def _arc(k: int, state: int, n_states: int, banded: bool) -> tuple[int, int]:
    """The source and column of a state's ``k``-th incoming arc. Ties go to the highest source."""
    return (state - k, k) if banded else (n_states - 1 - k, state)


@helper
def _arrive(
    leave: Array, trans: Array, g: int, state: int, banded: bool, best: bool, out: Array
) -> float:
    """The log weight of entering ``state``. ``out[k]`` is the share of its ``k``-th arc."""
    keep_loops_rolled()
    _, n_states, width = trans.shape
    n, top, choice, total = min(width, state + 1) if banded else n_states, -np.inf, -1, 0.0
    for k in range(n):
        source, column = _arc(k, state, n_states, banded)
        out[k] = leave[g * n_states + source] + trans[g, source, column]
        if out[k] > top or out[k] != out[k]:
            top, choice = out[k], k
    for k in range(n):
        rival = not best and k != choice and out[k] - top > -700
        out[k] = math.exp(out[k] - top) if rival else 1.0 * (k == choice)
        total += out[k]
    if total <= 1.0:
        return top
    for k in range(n):
        out[k] /= total
    return top + math.log(total)


@kernel
def _forward(
    part: int,
    n_parts: int,
    emissions: Array,  # (B, T, P)
    trans: Array,  # (1 or B, G, S, K)
    durations: Array,  # (1 or B, 1 or T, D, padded P)
    last: Array,  # (1 or B, D, padded P)
    lengths: Array,
    banded: bool,
    best: bool,
    enter: Array,  # (B, T, P): in for the first frame, out for the rest
    leave: Array,  # out
) -> None:
    keep_loops_rolled()
    _, n_graphs, n_states, width = trans.shape
    segments, arrivals = np.empty((last.shape[1], LANES)), np.empty(width)
    for b in range(part, len(lengths), n_parts):
        graph = trans[b % len(trans)]
        for t in range(lengths[b]):
            row = leave[b, t - 1]
            for g in range(n_graphs if t else 0):
                for s in range(n_states):
                    value = _arrive(row, graph, g, s, banded, best, arrivals)
                    enter[b, t, g * n_states + s] = value
            usual = durations[b % len(durations), t % durations.shape[1]]
            weights = last[b % len(last)] if t == lengths[b] - 1 else usual
            for p in range(0, n_graphs * n_states, LANES):
                top = _ending_at(emissions, enter, weights, b, t, p, segments)
                if not best:
                    total = _exponentiate(segments, min(len(segments), t + 1), top, emissions)
                    top = top + cast(log(cast(total, emissions)), top)
                store_first(leave, (b, t, p), top, n_graphs * n_states - p)


@inline
def _keep_first_best(segments: Array, n: int) -> None:
    keep_loops_rolled()
    for lane in range(LANES):
        top, choice = -np.inf, 0
        for d in range(n):
            if segments[d, lane] > top:
                top, choice = segments[d, lane], d
            segments[d, lane] = 0.0
        segments[choice, lane] = 1.0


@kernel
def _backward(
    part: int,
    n_parts: int,
    emissions: Array,
    trans: Array,
    durations: Array,
    last: Array,
    lengths: Array,
    banded: bool,
    best: bool,
    enter: Array,
    leave: Array,
    entered: Array,  # out: (B, T, P)
    left: Array,  # in for each sequence's last frame, out for the rest
    arc_counts: Array,  # out: (B, G, S, K)
    duration_counts: Array,  # out: (B, 1 or T, D, padded P)
    last_counts: Array,  # out: (B, D, padded P)
) -> None:
    keep_loops_rolled()
    _, n_graphs, n_states, width = trans.shape
    segments, arrivals = np.empty((last.shape[1], LANES)), np.empty(width)
    for b in range(part, len(lengths), n_parts):
        graph = trans[b % len(trans)]
        for t in range(lengths[b] - 1, -1, -1):
            n, when = min(len(segments), t + 1), t % durations.shape[1]
            weights, counts = durations[b % len(durations), when], duration_counts[b, when]
            if t == lengths[b] - 1:
                weights, counts = last[b % len(last)], last_counts[b]
            for p in range(0, n_graphs * n_states, LANES):
                rest = n_graphs * n_states - p
                mass = load_first(left, (b, t, p), rest)
                if not any_nonzero(mass):
                    continue
                top = _ending_at(emissions, enter, weights, b, t, p, segments)
                if best:
                    _keep_first_best(segments, n)
                else:
                    mass = mass / maximum(
                        _exponentiate(segments, n, top, emissions), splat(1.0, top)
                    )
                for d in range(n):
                    flow, at = load(segments, (d, 0)) * mass, (b, t - d, p)
                    store_first(entered, at, load_first(entered, at, rest) + flow, rest)
                    store(counts, (d, p), load(counts, (d, p)) + flow)
            row = leave[b, t - 1]
            for p in range(n_graphs * n_states if t else 0):
                if entered[b, t, p] < 1e-200:
                    continue
                g, s = p // n_states, p % n_states
                _arrive(row, graph, g, s, banded, best, arrivals)
                for k in range(min(width, s + 1) if banded else n_states):
                    source, column = _arc(k, s, n_states, banded)
                    left[b, t - 1, p - s + source] += entered[b, t, p] * arrivals[k]
                    arc_counts[b, g, source, column] += entered[b, t, p] * arrivals[k]


def _by_duration(weights: Tensor) -> Array:
    """``(..., G, S, D)`` as float64 ``(..., D, padded P)``."""
    return padded(array(weights.flatten(-3, -2).mT.double()), -np.inf)


def _inputs(inputs: SegmentInputs) -> tuple[int, tuple[Array, ...]]:
    log_emissions, log_trans, _, log_durations, log_last, _, _ = inputs
    work = log_emissions.numel() * (log_trans.shape[-1] + log_last.shape[-1])
    weights = _by_duration(log_durations), _by_duration(log_last)
    arrays = array(log_emissions.flatten(2)), array(log_trans.double()), *weights
    return count_parts(len(log_emissions), work), arrays


def forward(inputs: SegmentInputs, best: bool, tables: Tensor) -> None:
    n_parts, arrays = _inputs(inputs)
    tables[0, :, 0] = inputs.log_start
    rest = array(inputs.lengths), inputs.banded, best
    run(_forward, n_parts, *arrays, *rest, *array(tables.flatten(3)))


def backward(inputs: SegmentInputs, best: bool, tables: Tensor, flows: Flows) -> None:
    (events, arc_counts, *counts), lengths, banded = flows, inputs.lengths, inputs.banded
    n_parts, arrays = _inputs(inputs)
    wide = [np.zeros((len(lengths), *weights.shape[1:])) for weights in arrays[2:]]
    rows = *array(tables.flatten(3)), *array(events.flatten(3))
    run(_backward, n_parts, *arrays, array(lengths), banded, best, *rows, array(arc_counts), *wide)
    for tensor, values in zip(counts, wide, strict=True):
        flat = tensor.flatten(-3, -2)
        flat.copy_(torch.from_numpy(values)[..., : flat.shape[-2]].mT)
