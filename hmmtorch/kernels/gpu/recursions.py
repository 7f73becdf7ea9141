"""The recursion over a band or a matrix in Triton, forwards or backwards and in either semiring.

A program takes ``ROWS`` sequences or graphs. If it also takes all their states, the time loop is
inside it. A graph too large for that is shared among programs, with a launch for each frame.
Threads pass each row of ``kernels.gpu.pairs`` to one another through memory, across a barrier.

``trans`` is ``(S, K)``: a band by source or, with ``K = S``, a dense matrix.
"""

# mypy: allow-untyped-defs

import triton
import triton.language as tl

from hmmtorch.kernels.gpu import pairs
from hmmtorch.kernels.gpu.pairs import NEVER

TRUSTED = tl.constexpr(1e-18)
"""A sum of scaled probabilities above this cannot have missed those that underflowed."""


@triton.jit
def incoming(target, k, S, K, BANDED: tl.constexpr, REVERSE: tl.constexpr):
    """The source of a state's ``k``-th arc in, its place in ``trans``, and whether it exists.

    Sources run from the highest down, which is the order that breaks ties. ``REVERSE`` turns a
    band's arcs round. A matrix is transposed beforehand.
    """
    if not BANDED:
        source = S - 1 - k + 0 * target
        place = source * K + target
    elif REVERSE:
        source, place = target + k, target * K + k
    else:
        source, place = target - k, (target - k) * K + k
    return source, place, (source >= 0) & (source < S) & (target < S) & (k < K)


@triton.jit
def sum_arrivals(
    row, plane, trans, targets, wanted, S, K,
    BANDED: tl.constexpr, REVERSE: tl.constexpr, BEST: tl.constexpr, BLOCK_K: tl.constexpr,
):  # fmt: skip
    """What reaches each of ``targets`` from ``row``, in logarithms, ``BLOCK_K`` arcs at a time."""
    ks = 0
    if BLOCK_K > 1:
        row, trans = tl.expand_dims(row, -1), tl.expand_dims(trans, -1)
        targets, wanted = tl.expand_dims(targets, -1), tl.expand_dims(wanted, -1)
        ks = tl.arange(0, BLOCK_K)
    sums = pairs.empty_sum(tl.full((wanted + ks).shape, 0, row.dtype.element_ty))
    for first in range(0, K, BLOCK_K):
        source, place, exists = incoming(targets, first + ks, S, K, BANDED, REVERSE)
        exists &= wanted
        high, low = tl.load(row + source, exists, NEVER), tl.load(row + plane + source, exists, 0.0)
        sums = pairs.add_term(
            sums, high, low, tl.load(trans + place, exists, 0.0), first + ks, BEST
        )
    if BLOCK_K > 1:
        sums = pairs.fold(sums, BEST)
    return sums


@triton.jit
def _multiply_arrivals(
    row, plane, scaled, targets, live, S, PRECISION: tl.constexpr, DEPTH: tl.constexpr
):
    """The same as a matrix product of probabilities, relative to each row's highest."""
    ROWS: tl.constexpr = live.shape[0]
    BLOCK_S: tl.constexpr = targets.shape[1]
    top = tl.full((ROWS, 1), NEVER, row.dtype.element_ty)
    total = tl.full((ROWS, BLOCK_S), 0, top.dtype)
    for first in range(0, S, DEPTH):
        sources = first + tl.arange(0, DEPTH)
        high = tl.load(row + sources[None, :], live & (sources[None, :] < S), NEVER)
        low = tl.load(row + plane + sources[None, :], live & (sources[None, :] < S), 0.0)
        higher = tl.maximum(top, tl.max(high, 1, keep_dims=True))
        level = tl.where(higher == NEVER, 0.0, higher)
        shares, total, top = tl.exp((high - level) + low), total * tl.exp(top - level), higher
        exists = (sources[:, None] < S) & (targets < S)
        arcs = tl.load(scaled + sources[:, None] * S + targets, exists, 0.0)
        if ROWS > 1:
            total = tl.dot(shares, arcs, total, input_precision=PRECISION, out_dtype=top.dtype)
        else:
            total += tl.sum(tl.trans(shares) * arcs, 0, keep_dims=True)
    return top, total


@triton.jit(do_not_specialize=["first", "stop", "B", "T"])
def sweep(
    emissions, emissions_b, emissions_t, emissions_g,
    start, start_b, start_g,
    trans, matrix_b, matrix_g,  # The strides count whole matrices.
    scaled, shifts,  # If PRODUCT: exp(trans - shifts), with each column's maximum as its shift
    lengths,
    ring,  # (2, 2, B, G, S): the pairs of the even steps, and of the odd
    table,  # out, if KEEP: (B, T, G, S). float64 rows or, if BEST, each state's best arc.
    last,  # out: (B, G, S), float64
    first, stop, B, T, G, S, K,
    BANDED: tl.constexpr, REVERSE: tl.constexpr, BEST: tl.constexpr, KEEP: tl.constexpr,
    PRODUCT: tl.constexpr, PRECISION: tl.constexpr, DEPTH: tl.constexpr, ALONG_G: tl.constexpr,
    ROWS: tl.constexpr, BLOCK_S: tl.constexpr, BLOCK_K: tl.constexpr,
):  # fmt: skip
    """Take the steps from ``first`` to ``stop``. If ``PRODUCT``, the rows share one matrix."""
    program, rows = tl.program_id(0).to(tl.int64), tl.arange(0, ROWS)[:, None]
    if ALONG_G:
        b, g = program // tl.cdiv(G, ROWS), program % tl.cdiv(G, ROWS) * ROWS
        matrix, b, g = b * matrix_b + g * matrix_g, b + 0 * rows, g + rows
    else:
        b, g = program // G * ROWS, program % G
        matrix, b, g = b * matrix_b + g * matrix_g, b + rows, g + 0 * rows
    length = tl.load(lengths + b, (b < B) & (g < G), 0).to(tl.int32)
    emissions += b * emissions_b + g * emissions_g
    start += b * start_b + g * start_g
    trans += (b * matrix_b + g * matrix_g) * S * K
    ring += (b * G + g) * S
    plane = (0 * program + B) * G * S
    own_first, own_step = tl.program_id(1) * BLOCK_S, tl.num_programs(1) * BLOCK_S

    for step in range(first, tl.minimum(stop, tl.max(length))):
        t = (length - 1 - step if REVERSE else step + 0 * length).to(tl.int64)
        before, now = ring + (1 - step % 2) * 2 * plane, ring + step % 2 * 2 * plane
        for lowest in range(own_first, S, own_step):
            states = lowest + tl.arange(0, BLOCK_S)[None, :]
            wanted = (step < length) & (states < S)
            cells = ((b * T + t) * G + g) * S + states
            if step == 0:
                high, low = pairs.split(tl.load(start + states, wanted, 0.0), ring.dtype.element_ty)
            else:
                if PRODUCT:
                    arcs = scaled + matrix * S * S
                    top, total = _multiply_arrivals(
                        before, plane, arcs, states, step < length, S, PRECISION, DEPTH
                    )
                    shift = tl.load(shifts + matrix * S + states, states < S, 0.0)
                    high, low = pairs.add(top, 0.0, shift + tl.log(total))
                    trusted = (total > TRUSTED) & (total < 1 / TRUSTED) | (top == NEVER)
                    exact = tl.max((wanted & ~trusted).to(tl.int32)) > 0
                    if exact:
                        sums = sum_arrivals(
                            before, plane, trans, states, wanted, S, K, False, False, False, BLOCK_K
                        )
                        high, low = pairs.value_of(sums, False)
                else:
                    sums = sum_arrivals(
                        before, plane, trans, states, wanted, S, K, BANDED, REVERSE, BEST, BLOCK_K
                    )
                    high, low = pairs.value_of(sums, BEST)
                    if KEEP and BEST:
                        tl.store(table + cells, sums[3], wanted)
            high, low = pairs.add(
                high, low, tl.load(emissions + t * emissions_t + states, wanted, 0.0)
            )
            tl.store(now + states, high, wanted)
            tl.store(now + plane + states, low, wanted)
            if KEEP and not BEST:
                tl.store(table + cells, high.to(tl.float64) + low.to(tl.float64), wanted)
        tl.debug_barrier()

    for lowest in range(own_first, S, own_step):
        states = lowest + tl.arange(0, BLOCK_S)[None, :]
        ended = (first < length) & (length <= stop) & (states < S)
        final = ring + (length - 1) % 2 * 2 * plane + states
        value = tl.load(final, ended).to(tl.float64) + tl.load(final + plane, ended).to(tl.float64)
        tl.store(last + (b * G + g) * S + states, value, ended)


@triton.jit(do_not_specialize=["B", "T"])
def backtrace(
    choices,  # (B, T, G, S)
    finals,  # (B, G): each path's last state, or -1
    lengths,
    paths,  # out: (B, T, G)
    B, T, G, S,
    BANDED: tl.constexpr, ROWS: tl.constexpr,
):  # fmt: skip
    """A thread follows each path."""
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    b, g = rows // G, rows % G
    length, state = tl.load(lengths + b, b < B, 0), tl.load(finals + rows, b < B, -1)
    for step in range(0, T):
        t = T - 1 - step
        inside, frame = (t < length) & (state >= 0), (b * T + t) * G + g
        tl.store(paths + frame, tl.where(inside, state, -1), b < B)
        k = tl.load(choices + frame * S + state, inside & (t > 0), 0)
        state = tl.where(inside, incoming(state, k, S, S, BANDED, False)[0], state)
