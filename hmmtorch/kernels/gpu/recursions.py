"""The recursions in Triton: one program for each sequence and graph, with the time loop inside.

A step works on tiles of ``BLOCK_S`` states by ``BLOCK_K`` arcs, so a graph can have any size.
The threads of a program pass each row to one another through memory, across a barrier.

``trans`` is ``(S, K)``: a band by source or, with ``K = S``, a dense matrix.
"""

# mypy: allow-untyped-defs
# Triton reads a kernel's annotations as types of its own, so pointers and sizes carry none.

import triton
import triton.language as tl

NEVER = tl.constexpr(float("-inf"))


@triton.jit
def incoming(target, k, S, K, BANDED: tl.constexpr):
    """The source and column of a state's ``k``-th arc in, and whether it exists.

    Sources run from the highest down, which is the order that breaks ties.
    """
    if BANDED:
        source, column = target - k, k + 0 * target
    else:
        source, column = S - 1 - k + 0 * target, target + 0 * k
    return source, column, (source >= 0) & (target < S) & (k < K)


@triton.jit
def arrivals_at(row, trans, target, k, S, K, BANDED: tl.constexpr):
    source, column, exists = incoming(target, k, S, K, BANDED)
    weight = tl.load(trans + source * K + column, exists, NEVER).to(tl.float64)
    return tl.load(row + source, exists, NEVER) + weight


@triton.jit
def reduce_arrivals(
    row,
    trans,
    targets,
    S,
    K,
    NARROW: tl.constexpr,
    BANDED: tl.constexpr,
    BEST: tl.constexpr,
    BLOCK_K: tl.constexpr,
):
    """Each target's best arrival, or 0 if it has none, and all its arrivals relative to that.

    The best arrival alone counts if ``BEST``. Either way a NaN reaches the total.
    """
    ks = tl.arange(0, BLOCK_K)[None, :]
    top = tl.full(targets.shape, NEVER, tl.float64)
    faults = tl.zeros(targets.shape, tl.float64)
    for first in range(0, K, BLOCK_K):
        arrivals = arrivals_at(row, trans, targets[:, None], first + ks, S, K, BANDED)
        top = tl.maximum(top, tl.max(arrivals, 1))
        if BEST:
            faults += tl.sum(tl.where(arrivals != arrivals, arrivals, 0.0), 1)
    level = tl.where(top == NEVER, 0.0, top)
    if BEST:
        total = tl.where(top == NEVER, 0.0, 1.0) + faults
    else:
        total = faults
        for first in range(0, K, BLOCK_K):
            arrivals = arrivals_at(row, trans, targets[:, None], first + ks, S, K, BANDED)
            total += tl.sum(tl.exp((arrivals - level[:, None]).to(NARROW)).to(tl.float64), 1)
    return level, total


@triton.jit
def _backtrace(
    rows, row_step, trans, end, paths, path_step, length, S, K,
    BANDED: tl.constexpr, BLOCK_S: tl.constexpr, BLOCK_K: tl.constexpr,
):  # fmt: skip
    """Write the best path, by finding each choice again. The paths start as -1."""
    score = tl.full((), NEVER, tl.float64)
    state = tl.zeros((), tl.int32)
    for first in range(0, S, BLOCK_S):
        states = first + tl.arange(0, BLOCK_S)
        finals = tl.load(rows + (length - 1) * row_step + states, states < S, NEVER)
        finals += tl.load(end + states, states < S, NEVER).to(tl.float64)
        top = tl.max(finals, 0)
        state = tl.where(top > score, first + tl.argmax(finals, 0), state).to(tl.int32)
        score = tl.maximum(score, top)
    if score > NEVER:
        tl.store(paths + (length - 1) * path_step, state.to(tl.int64))
        for step in range(1, length):
            t = length - 1 - step
            best = tl.full((), NEVER, tl.float64)
            choice = tl.zeros((), tl.int32)
            for first in range(0, K, BLOCK_K):
                ks = first + tl.arange(0, BLOCK_K)
                arrivals = arrivals_at(rows + t * row_step, trans, state, ks, S, K, BANDED)
                peak = tl.max(arrivals, 0)
                choice = tl.where(peak > best, first + tl.argmax(arrivals, 0), choice).to(tl.int32)
                best = tl.maximum(best, peak)
            source, _column, _exists = incoming(state, choice, S, K, BANDED)
            state = source.to(tl.int32)
            tl.store(paths + t * path_step, state.to(tl.int64))


@triton.jit
def forward(
    emissions, emissions_b, emissions_t, emissions_g,
    trans, trans_b, trans_g,
    start, start_b, start_g,
    end, end_b, end_g,
    lengths,
    rows,  # out: (B, R, G, S). R is T, or 2 if only the last row is wanted.
    last,  # out: (B, G, S)
    paths,  # out, if TRACE: (B, R, G)
    R, G, S, K,
    BANDED: tl.constexpr, BEST: tl.constexpr, TRACE: tl.constexpr,
    BLOCK_S: tl.constexpr, BLOCK_K: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    b, g = program // G, program % G
    emissions += b * emissions_b + g * emissions_g
    trans += b * trans_b + g * trans_g
    start += b * start_b + g * start_g
    rows += (b * R * G + g) * S
    row_step = (0 * b + G) * S
    length = tl.load(lengths + b)
    NARROW: tl.constexpr = emissions.dtype.element_ty

    for first in range(0, S, BLOCK_S):
        states = first + tl.arange(0, BLOCK_S)
        value = tl.load(start + states, states < S).to(tl.float64)
        value += tl.load(emissions + states, states < S).to(tl.float64)
        tl.store(rows + states, value, states < S)
    tl.debug_barrier()
    for t in range(1, length):
        before, now = rows + (t - 1) % R * row_step, rows + t % R * row_step
        for first in range(0, S, BLOCK_S):
            states = first + tl.arange(0, BLOCK_S)
            emission = tl.load(emissions + (0 * b + t) * emissions_t + states, states < S)
            level, total = reduce_arrivals(
                before, trans, states, S, K, NARROW, BANDED, BEST, BLOCK_K
            )
            value = level + tl.log(total.to(NARROW)).to(tl.float64) + emission.to(tl.float64)
            tl.store(now + states, value, states < S)
        tl.debug_barrier()
    for first in range(0, S, BLOCK_S):
        states = first + tl.arange(0, BLOCK_S)
        value = tl.load(rows + (length - 1) % R * row_step + states, states < S)
        tl.store(last + program * S + states, value, states < S)
    if TRACE:
        end += b * end_b + g * end_g
        paths += b * R * G + g
        _backtrace(rows, row_step, trans, end, paths, G, length, S, K, BANDED, BLOCK_S, BLOCK_K)


@triton.jit
def backward(
    alpha,  # (B, T, G, S)
    trans, trans_b, trans_g,
    lengths,
    scratch,  # (B, G, 3, S). Its first row starts as the weighted posterior of the last frame.
    occupancy,  # out: (B, T, G, S), zeroed
    counts,  # out, if COUNT: (B, G, S, K), zeroed
    T, G, S, K,
    BANDED: tl.constexpr, COUNT: tl.constexpr, BLOCK_S: tl.constexpr, BLOCK_K: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    b, g = program // G, program % G
    trans += b * trans_b + g * trans_g
    counts += program * S * K
    posterior = scratch + program * 3 * S
    levels, ratios = posterior + S, posterior + 2 * S
    length = tl.load(lengths + b)
    NARROW: tl.constexpr = occupancy.dtype.element_ty

    for step in range(0, length):
        t = length - 1 - step
        here = ((b * T + t) * G + g) * S
        before = alpha + here - G * S
        for first in range(0, S, BLOCK_S):
            states = first + tl.arange(0, BLOCK_S)
            mass = tl.load(posterior + states, states < S)
            tl.store(occupancy + here + states, mass.to(NARROW), states < S)
            if t > 0:
                level, total = reduce_arrivals(
                    before, trans, states, S, K, NARROW, BANDED, False, BLOCK_K
                )
                tl.store(levels + states, level, states < S)
                tl.store(ratios + states, mass / tl.maximum(total, 1.0), states < S)
        tl.debug_barrier()
        if t > 0:
            for first in range(0, S, BLOCK_S):
                sources = first + tl.arange(0, BLOCK_S)
                own = tl.load(before + sources, sources < S, NEVER)[:, None]
                received = tl.zeros((BLOCK_S,), tl.float64)
                for first_k in range(0, K, BLOCK_K):
                    ks = first_k + tl.arange(0, BLOCK_K)[None, :]
                    targets = ks + sources[:, None] * BANDED
                    exists = (sources[:, None] < S) & (targets < S) & (ks < K)
                    arcs = sources[:, None] * K + ks
                    arrivals = own + tl.load(trans + arcs, exists, NEVER).to(tl.float64)
                    gaps = arrivals - tl.load(levels + targets, exists, 0.0)
                    flow = tl.exp(gaps.to(NARROW)).to(tl.float64)
                    flow *= tl.load(ratios + targets, exists, 0.0)
                    received += tl.sum(flow, 1)
                    if COUNT:
                        # Atomic, since threads that hold copies of a small tile would race.
                        tl.atomic_add(counts + arcs, flow, exists, sem="relaxed")
                tl.store(posterior + sources, received, sources < S)
        tl.debug_barrier()
