"""The semi-Markov recursions in Triton, laid out as those of ``kernels.gpu.recursions`` are.

A step works on tiles of ``BLOCK_S`` states by ``BLOCK_D`` durations, or by ``BLOCK_K`` arcs.
"""

# mypy: allow-untyped-defs

import triton
import triton.language as tl

from hmmtorch.kernels.gpu.recursions import NEVER, arrivals_at, incoming, reduce_arrivals


@triton.jit
def _segments(emissions, enter, weights, states, ds, carried, step, S, D, n):
    """The log weights of segments of ``ds + 1`` frames that end at the rows pointed to, and the
    emissions' sum so far. ``carried`` is that sum over the shorter ones."""
    exists = (states[:, None] < S) & (ds < n)
    back = states[:, None] - ds * step
    own = tl.load(emissions + back, exists, 0.0).to(tl.float64)
    total = tl.cumsum(own, 1) + carried[:, None] + tl.load(enter + back, exists, 0.0)
    total += tl.load(weights + states[:, None] * D + ds, exists, 0.0)
    return tl.where(exists, total, NEVER), carried + tl.sum(own, 1)


@triton.jit
def _reduce_segments(
    emissions, enter, weights, states, step, S, D, n, BEST: tl.constexpr, BLOCK_D: tl.constexpr
):
    """Each state's sum over durations, and the first of its best durations."""
    NARROW: tl.constexpr = emissions.dtype.element_ty
    top = tl.full(states.shape, NEVER, tl.float64)
    total, carried = tl.zeros(states.shape, tl.float64), tl.zeros(states.shape, tl.float64)
    choice = tl.zeros(states.shape, tl.int32)
    for first in range(0, n, BLOCK_D):
        ds = first + tl.arange(0, BLOCK_D)[None, :]
        segments, carried = _segments(emissions, enter, weights, states, ds, carried, step, S, D, n)
        numbers = tl.where(segments == segments, segments, NEVER)  # A NaN goes by the total.
        peak = tl.max(numbers, 1)
        choice = tl.where(peak > top, first + tl.argmax(numbers, 1), choice).to(tl.int32)
        higher = tl.maximum(top, peak)
        if BEST:
            total += tl.sum(tl.where(segments != segments, segments, 0.0), 1)
        else:
            level = tl.where(higher == NEVER, 0.0, higher)
            shares = tl.exp((segments - level[:, None]).to(NARROW)).to(tl.float64)
            total = total * tl.exp(top - level) + tl.sum(shares, 1)
        top = higher
    if not BEST:
        total = tl.log(total)
    return top + total, choice


@triton.jit
def forward(
    emissions,  # (B, T, G, S)
    trans, trans_b, trans_g,
    durations, durations_b, durations_t, durations_g,
    last, last_b, last_g,
    lengths,
    enter,  # (B, T, G, S): its first frame is given, and the rest is out
    leave,  # out
    T, G, S, K, D,
    BANDED: tl.constexpr, BEST: tl.constexpr,
    BLOCK_S: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    b, g = program // G, program % G
    trans += b * trans_b + g * trans_g
    step = (0 * b + G) * S
    length = tl.load(lengths + b)
    NARROW: tl.constexpr = emissions.dtype.element_ty
    for t in range(0, length):
        here = ((b * T + t) * G + g) * S
        if t > 0:
            for first in range(0, S, BLOCK_S):
                states = first + tl.arange(0, BLOCK_S)
                level, total = reduce_arrivals(
                    leave + here - step, trans, states, S, K, NARROW, BANDED, BEST, BLOCK_K
                )
                tl.store(enter + here + states, level + tl.log(total), states < S)
        tl.debug_barrier()
        weights = durations + b * durations_b + (0 * b + t) * durations_t + g * durations_g
        if t == length - 1:
            weights = last + b * last_b + g * last_g
        n = tl.minimum(t + 1, D)
        for first in range(0, S, BLOCK_S):
            states = first + tl.arange(0, BLOCK_S)
            value, _choice = _reduce_segments(
                emissions + here, enter + here, weights, states, step, S, D, n, BEST, BLOCK_D
            )
            tl.store(leave + here + states, value, states < S)
        tl.debug_barrier()


@triton.jit
def _first_best_arc(row, trans, states, S, K, BANDED: tl.constexpr, BLOCK_K: tl.constexpr):
    top, choice = tl.full(states.shape, NEVER, tl.float64), tl.zeros(states.shape, tl.int32)
    for first in range(0, K, BLOCK_K):
        ks = first + tl.arange(0, BLOCK_K)[None, :]
        arrivals = arrivals_at(row, trans, states[:, None], ks, S, K, BANDED)
        arrivals = tl.where(arrivals == arrivals, arrivals, NEVER)
        peak = tl.max(arrivals, 1)
        choice = tl.where(peak > top, first + tl.argmax(arrivals, 1), choice).to(tl.int32)
        top = tl.maximum(top, peak)
    return choice


@triton.jit
def backward(
    emissions,
    trans, trans_b, trans_g,
    durations, durations_b, durations_t, durations_g,
    last, last_b, last_g,
    lengths, enter, leave,
    entered,  # out: (B, T, G, S)
    left,  # Each sequence's last frame is given, and the rest is out.
    arc_counts,  # out: (B, G, S, K)
    duration_counts,  # out: (B, R, G, S, D), where R is 1 or T
    last_counts,  # out: (B, G, S, D)
    R, T, G, S, K, D,
    BANDED: tl.constexpr, BEST: tl.constexpr,
    BLOCK_S: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    """Sums are made by atomic additions, and read past the cache that those bypass."""
    program = tl.program_id(0).to(tl.int64)
    b, g = program // G, program % G
    trans += b * trans_b + g * trans_g
    arc_counts += program * S * K
    step = (0 * b + G) * S
    length = tl.load(lengths + b)
    for index in range(0, length):
        t = length - 1 - index
        here = ((b * T + t) * G + g) * S
        weights = durations + b * durations_b + t * durations_t + g * durations_g
        counts = duration_counts + ((b * R + t % R) * G + g) * S * D
        if index == 0:
            weights, counts = last + b * last_b + g * last_g, last_counts + program * S * D
        n = tl.minimum(t + 1, D)
        for first in range(0, S, BLOCK_S):
            states = first + tl.arange(0, BLOCK_S)
            mass = tl.load(left + here + states, states < S, 0.0, volatile=True)[:, None]
            level = tl.load(leave + here + states, states < S, 0.0)[:, None]
            carried = tl.zeros(states.shape, tl.float64)
            if BEST:
                _top, choice = _reduce_segments(
                    emissions + here, enter + here, weights, states, step, S, D, n, True, BLOCK_D
                )
            for first_d in range(0, n, BLOCK_D):
                ds = first_d + tl.arange(0, BLOCK_D)[None, :]
                if BEST:
                    flow = tl.where(ds == choice[:, None], mass, 0.0)
                else:
                    segments, carried = _segments(
                        emissions + here, enter + here, weights, states, ds, carried, step, S, D, n
                    )
                    flow = mass * tl.exp(segments - level)
                starts = entered + here + states[:, None] - ds * step
                tl.atomic_add(starts, flow, flow > 0, sem="relaxed")
                tl.atomic_add(counts + states[:, None] * D + ds, flow, flow > 0, sem="relaxed")
        tl.debug_barrier()
        if t > 0:
            row = leave + here - step
            for first in range(0, S, BLOCK_S):
                targets = first + tl.arange(0, BLOCK_S)
                inflow = tl.load(entered + here + targets, targets < S, 0.0, volatile=True)[:, None]
                height = tl.load(enter + here + targets, targets < S, 0.0)[:, None]
                if BEST:
                    arc = _first_best_arc(row, trans, targets, S, K, BANDED, BLOCK_K)
                for first_k in range(0, K, BLOCK_K):
                    ks = first_k + tl.arange(0, BLOCK_K)[None, :]
                    source, column, exists = incoming(targets[:, None], ks, S, K, BANDED)
                    if BEST:
                        share = tl.where(ks == arc[:, None], inflow, 0.0)
                    else:
                        arrivals = arrivals_at(row, trans, targets[:, None], ks, S, K, BANDED)
                        share = inflow * tl.exp(arrivals - height)
                    moved = exists & (share > 0)
                    tl.atomic_add(left + here - step + source, share, moved, sem="relaxed")
                    tl.atomic_add(arc_counts + source * K + column, share, moved, sem="relaxed")
        tl.debug_barrier()
