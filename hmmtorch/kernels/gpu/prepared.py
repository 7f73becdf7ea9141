"""Sums over prepared graphs in Triton. The layout is in ``kernels.prepared``.

A sequence's two sweeps run side by side, a program each, and add their rows together. Then all
frames become posteriors in parallel.
"""

# mypy: allow-untyped-defs

import triton
import triton.language as tl
from torch import Tensor

from hmmtorch.kernels.gpu.launch import SERIAL, block, launch
from hmmtorch.kernels.gpu.pairs import NEVER
from hmmtorch.kernels.prepared import SweepInputs


@triton.jit
def _term(row, sources, weights, arcs, stop):
    exists = arcs < stop
    return tl.load(row + tl.load(sources + arcs, exists, 0), exists, NEVER) + tl.load(
        weights + arcs, exists, 0.0
    )


@triton.jit
def _arrivals(row, firsts, sources, weights, lowest, nodes, real):
    """A tile's incoming log scores. Its first node has the most arcs. Four are in flight."""
    arcs = 8 * tl.load(firsts + nodes // 8, real, 0) + nodes % 8
    stop = 8 * tl.load(firsts + nodes // 8 + 1, real, 0)
    degree = tl.load(firsts + lowest // 8 + 1) - tl.load(firsts + lowest // 8)
    top = _term(row, sources, weights, arcs, stop)
    total = tl.full(top.shape, 1.0, top.dtype)
    for k in range(8, 8 * degree, 32):
        a = _term(row, sources, weights, arcs + k, stop)
        b = _term(row, sources, weights, arcs + k + 8, stop)
        c = _term(row, sources, weights, arcs + k + 16, stop)
        d = _term(row, sources, weights, arcs + k + 24, stop)
        before, top = top, tl.maximum(tl.maximum(tl.maximum(a, b), tl.maximum(c, d)), top)
        base = tl.where(top > NEVER, top, 0.0)
        total = total * tl.exp(before - base) + tl.exp(a - base) + tl.exp(b - base)
        total += tl.exp(c - base) + tl.exp(d - base)
    return top + tl.log(total)


@triton.jit
def _best_and_sum(values, more, n_states, STRIDE: tl.constexpr, TILE: tl.constexpr):
    """The largest of ``values``, plus any column of a sweep's limits, and the sum under it."""
    top = tl.full((TILE,), NEVER, values.dtype.element_ty)
    total = tl.full((TILE,), 0.0, values.dtype.element_ty)
    for lowest in range(0, n_states, TILE):
        nodes = lowest + tl.arange(0, TILE)
        value = tl.load(values + nodes, nodes < n_states, NEVER)
        if STRIDE:
            value += tl.load(more + nodes // 8 * STRIDE + nodes % 8, nodes < n_states, 0.0)
        before, top = top, tl.maximum(top, value)
        base = tl.where(top > NEVER, top, 0.0)
        total = total * tl.exp(before - base) + tl.exp(value - base)
    best = tl.max(top, 0)
    best = tl.where(best > NEVER, best, 0.0)
    return best, tl.sum(total * tl.exp(top - best), 0)


@triton.jit(do_not_specialize=["T", "P", "S", "N"])
def _sweeps(
    scores, frame_levels, lengths, graphs, offsets,
    levels, firsts, sources, weights, indices, limits,
    ring,  # (B, 2, 2, N): for each sweep, the rows of the even steps and of the odd
    joint,  # out: (B, T, S), zeroed
    totals,
    T, P, S, N,
    JOINT: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    b, reverse = tl.program_id(0).to(tl.int64), tl.program_id(1)
    length = tl.load(lengths + b).to(tl.int32)
    offsets += 4 * (2 * tl.load(graphs + b) + reverse)
    n_levels = (tl.load(offsets + 4) - tl.load(offsets) - 1).to(tl.int32)
    levels, firsts = levels + tl.load(offsets), firsts + tl.load(offsets + 1)
    sources, weights = sources + 8 * tl.load(offsets + 2), weights + 8 * tl.load(offsets + 2)
    indices, limits = indices + 16 * tl.load(offsets + 3), limits + 32 * tl.load(offsets + 3)
    ring, n_states = ring + (2 * b + reverse) * 2 * N, 8 * tl.load(levels + 1)
    best, offset = tl.full((), 0.0, ring.dtype.element_ty), tl.full((), 0.0, tl.float64)
    for step in range(length):
        t = tl.where(reverse > 0, length - 1 - step, step)
        before, row, frame = ring + (step + 1) % 2 * N, ring + step % 2 * N, b * T + t
        level, top = tl.load(frame_levels + frame), tl.full((TILE,), NEVER, best.dtype)
        offset += best.to(tl.float64)
        for lowest in range(0, n_states, TILE):
            nodes = lowest + tl.arange(0, TILE)
            real, own = nodes < n_states, limits + nodes // 8 * 32 + nodes % 8
            if step > 0:
                arrived = _arrivals(before, firsts, sources, weights, lowest, nodes, real) - best
            else:
                arrived = tl.load(own, real, NEVER)
            closes, index = tl.load(own + 24, real, NEVER), indices + nodes // 8 * 16 + nodes % 8
            inside = (tl.load(own + 16, real, 0.0) < t) & (t < closes)
            score = tl.load(scores + frame * P + tl.load(index, real, 0), inside, NEVER)
            value = arrived + (score - level)
            tl.store(row + nodes, value, real)
            top = tl.maximum(top, value)
            if JOINT:  # A slice's padding has no place in the other sweep.
                place = joint + frame * S + tl.load(index + 8, real, 0)
                place = tl.where(reverse > 0, place, joint + frame * S + nodes)
                share = tl.where(reverse > 0, arrived, value)
                tl.atomic_add(place, share, real & (inside | (reverse == 0)), sem="relaxed")
        best = tl.max(top, 0)
        best = tl.where(best > NEVER, best, 0.0)
        tl.debug_barrier()
        for number in range(1, n_levels):
            end = 8 * tl.load(levels + number + 1)
            for lowest in range(8 * tl.load(levels + number), end, TILE):
                nodes = lowest + tl.arange(0, TILE)
                value = _arrivals(row, firsts, sources, weights, lowest, nodes, nodes < end)
                tl.store(row + nodes, value, nodes < end)
            tl.debug_barrier()
    best, total = _best_and_sum(ring + (length - 1) % 2 * N, limits + 8, n_states, 32, TILE)
    tl.store(totals + b, offset + best.to(tl.float64) + tl.log(total).to(tl.float64), reverse == 0)


@triton.jit(do_not_specialize=["T", "P", "S"])
def _posteriors(
    joint, lengths, graphs, offsets, indices, occupancy, scale, T, P, S, TILE: tl.constexpr
):
    frame = tl.program_id(0).to(tl.int64)
    offsets += 8 * tl.load(graphs + frame // T) + 3
    first, joint = tl.load(offsets), joint + frame * S
    n_states = 8 * (tl.load(offsets + 4) - first).to(tl.int32)
    n_states = tl.where(frame % T < tl.load(lengths + frame // T), n_states, 0)
    best, total = _best_and_sum(joint, joint, n_states, 0, TILE)
    for lowest in range(0, n_states, TILE):
        nodes = lowest + tl.arange(0, TILE)
        share = tl.exp(tl.load(joint + nodes, nodes < n_states, NEVER) - best)
        output = tl.load(indices + 16 * first + nodes // 8 * 16 + nodes % 8, nodes < n_states, 0)
        target = occupancy + frame * P + output
        tl.atomic_add(target, share * (scale / total), share > 0, sem="relaxed")


def sweep(inputs: SweepInputs, totals: Tensor, occupancy: Tensor, scale: float) -> None:
    scores, _, lengths, graphs, (parts, offsets, n_states, n_nodes) = inputs
    (n_batch, n_frames, n_outputs), wanted = scores.shape, len(occupancy) > 0
    ring, tile = scores.new_empty(n_batch, 2, 2, n_nodes), block(n_states, 512, 128)
    joint = scores.new_zeros(n_batch, n_frames, n_states) if wanted else ring
    sizes = n_frames, n_outputs, n_states
    launch(
        _sweeps,
        (n_batch, 1 + wanted),
        *(*inputs[:4], offsets, *parts, ring, joint, totals, *sizes, n_nodes),
        JOINT=wanted,
        TILE=tile,
        num_warps=tile // 32,
        **SERIAL,
    )
    if wanted:
        tensors = joint, lengths, graphs, offsets, parts.indices, occupancy
        launch(_posteriors, (n_batch * n_frames,), *tensors, scale, *sizes, TILE=tile)
