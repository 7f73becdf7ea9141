"""The recursion over lists of arcs in Triton. Shapes are in ``kernels.arcs``.

A frame has two phases: its states are filled from the row before, and then its junctions from its
states. Within a phase the nodes are grouped by how many arcs they have. Every tile holds ``TILE``
arcs, of few nodes or of many, so no busy node holds the others up. Rows are ``kernels.gpu.pairs``.
"""

# mypy: allow-untyped-defs

import triton
import triton.language as tl

from hmmtorch.kernels.gpu import pairs
from hmmtorch.kernels.gpu.pairs import NEVER


@triton.jit
def _sum_arrivals(row, sources, weights, arcs, ends, N, BEST: tl.constexpr, WIDTH: tl.constexpr):
    degree = tl.max(ends - arcs, 0)
    if WIDTH > 1:
        arcs, ends = arcs[:, None] + tl.arange(0, WIDTH)[None, :], ends[:, None]
    sums = pairs.empty_sum(tl.full(arcs.shape, 0, row.dtype.element_ty))
    for k in range(0, degree, WIDTH):
        exists = arcs + k < ends
        source = row + tl.load(sources + arcs + k, exists, 0)
        high, low = tl.load(source, exists, NEVER), tl.load(source + N, exists, 0.0)
        sums = pairs.add_term(sums, high, low, tl.load(weights + arcs + k, exists, 0.0), k, BEST)
    if WIDTH > 1:
        sums = pairs.fold(sums, BEST)
    return sums


@triton.jit
def _fill_group(
    bounds, order, sources, weights, firsts, before, now, row, emitted, given, N, S,
    BEST: tl.constexpr, HEIGHT: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """This program's share of a group, in tiles of ``HEIGHT`` nodes by ``WIDTH`` arcs."""
    lowest, end = tl.load(bounds) + tl.program_id(1) * HEIGHT, tl.load(bounds + 1)
    for place in range(lowest, end, tl.num_programs(1) * HEIGHT):
        real = place + tl.arange(0, HEIGHT) < end
        nodes = tl.load(order + place + tl.arange(0, HEIGHT), real, 0)
        if given:
            high, low = pairs.split(tl.load(row + nodes, real), now.dtype.element_ty)
        else:
            arcs, ends = tl.load(firsts + nodes, real, 0), tl.load(firsts + nodes + 1, real, 0)
            sums = _sum_arrivals(before, sources, weights, arcs, ends, N, BEST, WIDTH)
            high, low = pairs.value_of(sums, BEST)
            high, low = pairs.add(high, low, tl.load(emitted + nodes, nodes < S, 0.0))
            tl.store(row + nodes, high.to(tl.float64) + low.to(tl.float64), real)
        tl.store(now + nodes, high, real)
        tl.store(now + N + nodes, low, real)


@triton.jit(do_not_specialize=["first", "stop", "n_graphs", "A", "N", "S", "T", "R"])
def sweep(
    emissions, sources, weights, firsts,
    order,  # (n_graphs, N): the nodes by phase, and then by group
    bounds,  # (n_graphs, 7): where each of those starts
    lengths,
    ring,  # (B, 2, 2, N): the pairs of the even frames, and of the odd
    rows,  # out: (B, R, N), float64. The first frame's states are given.
    first, stop, n_graphs, A, N, S, T, R,
    BEST: tl.constexpr, REVERSE: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """Take the phases from ``first`` to ``stop``. Programs that share a sequence take just one."""
    b = tl.program_id(0).to(tl.int64)
    g, length = b % n_graphs, tl.load(lengths + b).to(tl.int32)
    sources, weights, firsts = sources + g * A, weights + g * A, firsts + g * (N + 1)
    ring += b * 4 * N
    for phase in range(first, tl.minimum(stop, 2 * length)):
        step, crossing = phase // 2, phase % 2
        t = length - 1 - step if REVERSE else step
        before, now = ring + (step + crossing + 1) % 2 * 2 * N, ring + step % 2 * 2 * N
        row, emitted = rows + (b * R + t % R) * N, emissions + (b * T + t) * S
        for group in tl.static_range(3):  # Of 1, 16 and 256 arcs of a node at a time.
            _fill_group(
                bounds + g * 7 + 3 * crossing + group, order + g * N, sources, weights, firsts,
                before, now, row, emitted, phase == 0, N, S,
                BEST, TILE >> 4 * group, 1 << 4 * group,
            )  # fmt: skip
        tl.debug_barrier()


@triton.jit(do_not_specialize=["n_graphs", "A", "N", "T"])
def count_uses(
    forward, reverse,  # (B, T, N). The reverse sweep's rows are relative to the likelihood.
    sources, targets, weights, lengths, scales,
    uses,  # out: (B, A)
    n_graphs, A, N, T,
    DTYPE: tl.constexpr, BLOCK_T: tl.constexpr, BLOCK_A: tl.constexpr,
):  # fmt: skip
    """Any arc joins a frame's forward row to the next frame's reverse row."""
    program, n_blocks = tl.program_id(0).to(tl.int64), tl.cdiv(A, BLOCK_A)
    b, arcs = program // n_blocks, program % n_blocks * BLOCK_A + tl.arange(0, BLOCK_A)
    own, length = b % n_graphs * A + arcs, tl.load(lengths + b).to(tl.int32)
    source, target = tl.load(sources + own, arcs < A, 0), tl.load(targets + own, arcs < A, N)
    weight = tl.load(weights + own, arcs < A, 0.0)
    total = tl.full((BLOCK_A,), 0, tl.float64)
    for first in range(1, length, BLOCK_T):
        t = first + tl.arange(0, BLOCK_T)[:, None]
        row, wanted = (b * T + t) * N, (t < length) & (target < N)[None, :]
        path = tl.load(forward + row - N + source[None, :], wanted, NEVER) + weight[None, :]
        path = (path + tl.load(reverse + row + target[None, :], wanted, NEVER)).to(DTYPE)
        total += tl.sum(tl.where(path == path, tl.exp(tl.minimum(path, 0.0)), 0.0), 0)
    tl.store(uses + b * A + arcs, total * tl.load(scales + b), arcs < A)


@triton.jit(do_not_specialize=["n_graphs", "A", "N", "S", "T"])
def backtrace(
    rows, sources, weights, firsts, lengths, scales,
    finals,  # (B,): each path's last state, or -1
    occupancy, uses,  # out, zeroed
    n_graphs, A, N, S, T,
    WIDTH: tl.constexpr,
):  # fmt: skip
    """Follow the best path, by finding each choice again."""
    b = tl.program_id(0).to(tl.int64)
    g, scale, node = b % n_graphs, tl.load(scales + b), tl.load(finals + b).to(tl.int32)
    sources, weights, firsts = sources + g * A, weights + g * A, firsts + g * (N + 1)
    length = tl.where(node < 0, 0, tl.load(lengths + b).to(tl.int32))
    # Even turns leave a frame's state, and odd ones any junction that that led to.
    for turn in range(0, 2 * length):
        t = length - 1 - turn // 2
        if turn % 2 == 0:
            tl.store(occupancy + (b * T + t) * S + node, scale.to(occupancy.dtype.element_ty))
        if (t > 0) & ((node >= S) == (turn % 2 == 1)):
            lowest, end = tl.load(firsts + node), tl.load(firsts + node + 1)
            best, choice = tl.full((), NEVER, tl.float64), lowest
            for first in range(lowest, end, WIDTH):
                arcs = first + tl.arange(0, WIDTH)
                row = rows + (b * T + t - 1) * N + tl.load(sources + arcs, arcs < end, 0)
                arrivals = tl.load(row, arcs < end, NEVER) + tl.load(weights + arcs, arcs < end, 0)
                peak, place = tl.max(arrivals, 0, return_indices=True)
                choice, best = tl.where(peak > best, first + place, choice), tl.maximum(best, peak)
            tl.atomic_add(uses + b * A + choice, scale, sem="relaxed")
            node = tl.load(sources + choice)
