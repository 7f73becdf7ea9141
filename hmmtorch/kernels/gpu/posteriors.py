"""Posteriors and expected counts, from the tables of a forward and a reverse sweep.

Nothing here recurses, so all the frames run in parallel. The tables are float64, and their
differences are narrowed before any exponential.
"""

# mypy: allow-untyped-defs

import math

import triton
import triton.language as tl

from hmmtorch.kernels.gpu.pairs import NEVER
from hmmtorch.kernels.gpu.recursions import TRUSTED, incoming

_LOG_LIMIT = tl.constexpr(-math.log(TRUSTED.value))


@triton.jit
def _joint(forward, reverse, emissions, states, wanted):
    """Both sweeps have counted the frame's emission."""
    alpha = tl.load(forward + states, wanted, NEVER)
    beta = tl.load(reverse + states, wanted, 0.0) - tl.load(emissions + states, wanted, 0.0)
    return tl.where(alpha == NEVER, NEVER, alpha + beta)


@triton.jit(do_not_specialize=["B", "T"])
def normalize(
    forward, reverse,  # (B, T, G, N), of which the first S columns are states
    emissions,  # (B, T, G, S)
    lengths,
    weights,  # (B, G)
    occupancy,  # out: (B, T, G, S)
    B, T, G, N, S,
    ROWS: tl.constexpr, BLOCK_S: tl.constexpr,
):  # fmt: skip
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    b, columns = rows // G // T, tl.arange(0, BLOCK_S)[None, :]
    inside = rows // G % T < tl.load(lengths + b, b < B, 0)
    forward, reverse, emissions = forward + rows * N, reverse + rows * N, emissions + rows * S
    DTYPE: tl.constexpr = occupancy.dtype.element_ty
    top, total = tl.full((ROWS, 1), NEVER, tl.float64), tl.full((ROWS, 1), 0, DTYPE)
    for first in range(0, S, BLOCK_S):
        joint = _joint(forward, reverse, emissions, first + columns, inside & (first + columns < S))
        higher = tl.maximum(top, tl.max(joint, 1, keep_dims=True))
        level = tl.where(higher == NEVER, 0.0, higher)
        total *= tl.exp((top - level).to(DTYPE))
        total += tl.sum(tl.exp((joint - level).to(DTYPE)), 1, keep_dims=True)
        top = higher
    weight = tl.load(weights + b * G + rows % G, inside, 0.0).to(DTYPE)
    for first in range(0, S, BLOCK_S):
        states = first + columns
        joint = _joint(forward, reverse, emissions, states, inside & (states < S))
        # An impossible sequence has no posterior.
        share = tl.where(total > 0, tl.exp((joint - top).to(DTYPE)) / total, 0.0)
        tl.store(occupancy + rows * S + states, share * weight, (b < B) & (states < S))


@triton.jit(do_not_specialize=["F", "T"])
def count_arcs(
    forward, emissions, occupancy,  # (sets, F, G, S): the sequences that share a graph, end to end
    trans,  # (sets, G, S, K)
    counts,  # out, zeroed: like trans, float64
    F, T, G, S, K,
    BANDED: tl.constexpr, PRECISION: tl.constexpr,
    SPAN: tl.constexpr, BLOCK_T: tl.constexpr, BLOCK_S: tl.constexpr,
):  # fmt: skip
    """Share each state's occupancy among the arcs into it.

    A program takes ``SPAN`` frames of a tile of targets, and of a matrix's sources. For a matrix
    the sum over frames is a product, but for frames whose factors would leave a float's range.
    """
    program, n_spans = tl.program_id(0).to(tl.int64), tl.cdiv(F, SPAN)
    graph, lowest = program // n_spans, program % n_spans * SPAN
    trans, counts = trans + graph * S * K, counts + graph * S * K
    targets = tl.program_id(1) * BLOCK_S + tl.arange(0, BLOCK_S)
    first_k = tl.program_id(2) * BLOCK_S
    DTYPE: tl.constexpr = occupancy.dtype.element_ty
    if not BANDED:
        sources = S - first_k - BLOCK_S + tl.arange(0, BLOCK_S)
        places = sources[:, None] * S + targets[None, :]
        joined = (sources[:, None] >= 0) & (targets[None, :] < S)
        arcs = tl.load(trans + places, joined, NEVER)
        shift = tl.max(arcs, 0, keep_dims=True)
        flows = tl.full((BLOCK_S, BLOCK_S), 0, DTYPE)
    for first in range(lowest, tl.minimum(lowest + SPAN, F), BLOCK_T):
        frames = first + tl.arange(0, BLOCK_T)[:, None]
        rows = ((graph // G * F + frames) * G + graph % G) * S
        cells, stepped = rows + targets[None, :], (frames < F) & (frames % T > 0)
        mass = tl.load(occupancy + cells, stepped & (targets[None, :] < S), 0.0)
        arrived = tl.load(forward + cells, mass != 0, 0.0) - tl.load(
            emissions + cells, mass != 0, 0.0
        )
        before, exact = forward + rows - G * S, True
        if not BANDED:
            alpha = tl.load(before + sources[None, :], stepped & (sources[None, :] >= 0), NEVER)
            top = tl.max(alpha, 1, keep_dims=True)
            lifts = tl.where(mass != 0, (top - arrived).to(DTYPE) + shift, NEVER)
            exact = tl.max(lifts) > _LOG_LIMIT
            if not exact:
                shares = tl.exp((alpha - tl.where(top == NEVER, 0.0, top)).to(DTYPE))
                flows = tl.dot(
                    tl.trans(shares), mass * tl.exp(lifts), flows, PRECISION, out_dtype=DTYPE
                )
        if exact:
            for k in range(first_k, K if BANDED else tl.minimum(first_k + BLOCK_S, K)):
                source, place, exists = incoming(targets, k, S, K, BANDED, False)
                used = (mass != 0) & exists[None, :]
                gaps = tl.load(before + source[None, :], used, NEVER) - arrived
                gaps += tl.load(trans + place, exists, 0.0)[None, :]
                flow = tl.sum(mass * tl.exp(tl.minimum(gaps.to(DTYPE), 0.0)), 0)
                tl.atomic_add(counts + place, flow.to(tl.float64), exists, sem="relaxed")
    if not BANDED:
        flows *= tl.exp(arcs - tl.where(shift == NEVER, 0.0, shift))
        tl.atomic_add(counts + places, flows.to(tl.float64), joined, sem="relaxed")
