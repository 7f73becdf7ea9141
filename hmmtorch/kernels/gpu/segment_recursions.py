"""The semi-Markov recursions in Triton: a program for each sequence and graph.

A step works on tiles of ``BLOCK_S`` states by ``BLOCK_D`` durations, or by ``BLOCK_K`` arcs. The
tables ``enter`` and ``leave`` are ``kernels.gpu.pairs``.
"""

# mypy: allow-untyped-defs

import triton
import triton.language as tl

from hmmtorch.kernels.gpu import pairs
from hmmtorch.kernels.gpu.pairs import NEVER
from hmmtorch.kernels.gpu.recursions import incoming, sum_arrivals

_GRID = tl.constexpr(16.0)


@triton.jit
def _segments(emissions, enter, plane, weights, states, ds, carried, step, S, D, n):
    """Segments of ``ds + 1`` frames that end at the rows pointed to: a pair for entering and
    emitting, and the duration's weight. ``carried`` is the emissions' sum over the shorter ones.

    Rounded to a coarse grid the emissions add up exactly, and what is left of them is small.
    """
    exists, back = (states < S) & (ds < n), states - ds * step
    own = tl.load(emissions + back, exists, 0.0)
    coarse = tl.floor(own * _GRID) / _GRID
    fine = tl.where(-tl.abs(coarse) > NEVER, own - coarse, 0.0)
    high, low = tl.load(enter + back, exists, 0.0), tl.load(enter + plane + back, exists, 0.0)
    high, low = pairs.add(high, low, tl.cumsum(coarse, 1) + carried[0])
    high, low = pairs.add(high, low, tl.cumsum(fine, 1) + carried[1])
    carried = (
        carried[0] + tl.sum(coarse, 1, keep_dims=True),
        carried[1] + tl.sum(fine, 1, keep_dims=True),
    )
    weight = tl.load(weights + states * D + ds, exists, 0.0)
    return tl.where(exists, high, NEVER), low, weight, carried


@triton.jit
def _sum_segments(
    emissions, enter, plane, weights, states, step, S, D, n,
    BEST: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    """Each state's sum over durations."""
    zeros = tl.full(states.shape, 0, emissions.dtype.element_ty)
    sums, carried = pairs.empty_sum(tl.broadcast_to(zeros, zeros.shape[0], BLOCK_D)), (zeros, zeros)
    for first in range(0, n, BLOCK_D):
        ds = first + tl.arange(0, BLOCK_D)[None, :]
        high, low, weight, carried = _segments(
            emissions, enter, plane, weights, states, ds, carried, step, S, D, n
        )
        sums = pairs.add_term(sums, high, low, weight, ds, BEST)
    return pairs.fold(sums, BEST)


@triton.jit
def _store(cells, plane, sums, wanted, BEST: tl.constexpr):
    high, low = pairs.value_of(sums, BEST)
    tl.store(cells, high, wanted)
    tl.store(cells + plane, low, wanted)


@triton.jit
def _share(high, low, weight, whole, plane, wanted):
    """A term's share of the pair that ``whole`` points to."""
    high, low = pairs.add(high, low, weight)
    gap = (high - tl.load(whole, wanted, 0.0)) + (low - tl.load(whole + plane, wanted, 0.0))
    return tl.where(high > NEVER, tl.exp(tl.minimum(gap, 0.0)), 0.0)


@triton.jit(do_not_specialize=["T"])
def forward(
    emissions,  # (B, T, G, S)
    trans, trans_b, trans_g,
    durations, durations_b, durations_t, durations_g,
    last, last_b, last_g,
    lengths,
    enter,  # (2, B, T, G, S): its first frame is given, and the rest is out
    leave,  # out
    T, G, S, K, D,
    BANDED: tl.constexpr, BEST: tl.constexpr,
    BLOCK_S: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    b, g = program // G, program % G
    trans += b * trans_b + g * trans_g
    step, plane = (0 * b + G) * S, (0 * b + tl.num_programs(0)) * T * S
    length = tl.load(lengths + b)
    for t in range(0, length):
        here = ((b * T + t) * G + g) * S
        if t > 0:
            for first in range(0, S, BLOCK_S):
                states, row = first + tl.arange(0, BLOCK_S), leave + here - step
                sums = sum_arrivals(
                    row, plane, trans, states, states < S, S, K, BANDED, False, BEST, BLOCK_K
                )
                _store(enter + here + states, plane, sums, states < S, BEST)
        tl.debug_barrier()
        weights = durations + b * durations_b + (0 * b + t) * durations_t + g * durations_g
        if t == length - 1:
            weights = last + b * last_b + g * last_g
        n = tl.minimum(t + 1, D).to(tl.int32)
        for first in range(0, S, BLOCK_S):
            states = first + tl.arange(0, BLOCK_S)
            sums = _sum_segments(
                emissions + here, enter + here, plane, weights, states[:, None], step, S, D, n,
                BEST, BLOCK_D,
            )  # fmt: skip
            _store(leave + here + states, plane, sums, states < S, BEST)
        tl.debug_barrier()


@triton.jit(do_not_specialize=["R", "T"])
def backward(
    emissions,
    trans, trans_b, trans_g,
    durations, durations_b, durations_t, durations_g,
    last, last_b, last_g,
    lengths, enter, leave,
    due,  # (B, T, G, S): the posterior of leaving. Each sequence's last frame is given.
    entered,  # out
    left,  # out: exactly what was handed to `entered`, so that the two cancel in the occupancy
    arc_counts,  # out: (B, G, S, K)
    duration_counts,  # out: (B, R, G, S, D), where R is 1 or T
    last_counts,  # out: (B, G, S, D)
    R, T, G, S, K, D,
    BANDED: tl.constexpr, BEST: tl.constexpr,
    BLOCK_S: tl.constexpr, BLOCK_K: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    """The sums are float64. Atomic additions make them, past the cache that a plain load reads."""
    program = tl.program_id(0).to(tl.int64)
    b, g = program // G, program % G
    trans += b * trans_b + g * trans_g
    arc_counts += program * S * K
    step, plane = (0 * b + G) * S, (0 * b + tl.num_programs(0)) * T * S
    length = tl.load(lengths + b)
    DTYPE: tl.constexpr = emissions.dtype.element_ty
    for index in range(0, length):
        t = length - 1 - index
        here = ((b * T + t) * G + g) * S
        weights = durations + b * durations_b + t * durations_t + g * durations_g
        counts = duration_counts + ((b * R + t % R) * G + g) * S * D
        if index == 0:
            weights, counts = last + b * last_b + g * last_g, last_counts + program * S * D
        n = tl.minimum(t + 1, D).to(tl.int32)
        for first in range(0, S, BLOCK_S):
            states = first + tl.arange(0, BLOCK_S)[:, None]
            mass = tl.load(due + here + states, states < S, 0.0, volatile=True).to(DTYPE)
            handed = tl.full(states.shape, 0, tl.float64)
            carried = tl.full(states.shape, 0, DTYPE), tl.full(states.shape, 0, DTYPE)
            if BEST:
                choice = _sum_segments(
                    emissions + here, enter + here, plane, weights, states, step, S, D, n,
                    True, BLOCK_D,
                )[3][:, None]  # fmt: skip
            for first_d in range(0, n, BLOCK_D):
                ds = first_d + tl.arange(0, BLOCK_D)[None, :]
                if BEST:
                    flow = tl.where(ds == choice, mass, 0.0)
                else:
                    high, low, weight, carried = _segments(
                        emissions + here, enter + here, plane, weights, states, ds, carried, step,
                        S, D, n,
                    )  # fmt: skip
                    flow = mass * _share(high, low, weight, leave + here + states, plane, mass > 0)
                moved, wide = flow > 0, flow.to(tl.float64)
                tl.atomic_add(entered + here + states - ds * step, wide, moved, sem="relaxed")
                tl.atomic_add(counts + states * D + ds, wide, moved, sem="relaxed")
                handed += tl.sum(wide, 1, keep_dims=True)
            tl.store(left + here + states, handed, states < S)
        tl.debug_barrier()
        if t > 0:
            row = leave + here - step
            for first in range(0, S, BLOCK_S):
                own = first + tl.arange(0, BLOCK_S)
                if BEST:
                    arc = sum_arrivals(
                        row, plane, trans, own, own < S, S, K, BANDED, False, True, BLOCK_K
                    )[3][:, None]
                targets = own[:, None]
                inflow = tl.load(entered + here + targets, targets < S, 0.0, volatile=True)
                for first_k in range(0, K, BLOCK_K):
                    ks = first_k + tl.arange(0, BLOCK_K)[None, :]
                    source, place, exists = incoming(targets, ks, S, K, BANDED, False)
                    if BEST:
                        share = tl.where(ks == arc, inflow, 0.0)
                    else:
                        share = inflow * _share(
                            tl.load(row + source, exists, NEVER),
                            tl.load(row + plane + source, exists, 0.0),
                            tl.load(trans + place, exists, 0.0),
                            enter + here + targets, plane, targets < S,
                        )  # fmt: skip
                    used = exists & (share > 0)
                    tl.atomic_add(due + here - step + source, share, used, sem="relaxed")
                    tl.atomic_add(arc_counts + place, share, used, sem="relaxed")
        tl.debug_barrier()
