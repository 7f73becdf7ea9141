"""The recursions over lists of arcs in Triton: a program for each sequence, with the time loop
inside. Shapes are in ``kernels.arcs``.

A tile is ``BLOCK_N`` nodes by ``BLOCK_K`` of the arcs into each. Rows pass between threads through
memory, across a barrier.
"""

# mypy: allow-untyped-defs

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from hmmtorch.kernels.arcs import Incoming
from hmmtorch.kernels.gpu.launch import launch

NEVER = tl.constexpr(float("-inf"))
_TILE = {"BLOCK_N": 128, "BLOCK_K": 4}


@triton.jit
def _arrivals(row, sources, weights, first, stop, k, BLOCK_K: tl.constexpr):
    """Each node's arcs from its ``k``-th on: their places, existence, sources and arrivals."""
    arcs = first[:, None] + k + tl.arange(0, BLOCK_K)[None, :]
    exists = arcs < stop[:, None]
    source = tl.load(sources + arcs, exists, 0)
    value = tl.load(row + source, exists, NEVER) + tl.load(weights + arcs, exists, NEVER)
    return arcs, exists, source, value


@triton.jit
def _reduce(row, sources, weights, first, stop, BEST: tl.constexpr, BLOCK_K: tl.constexpr):
    """Each node's best arrival or 0, all its arrivals relative to that, and its best arc."""
    top = tl.full(first.shape, NEVER, tl.float64)
    total = tl.zeros(first.shape, tl.float64)
    choice = first
    degree = tl.max(stop - first, 0)
    for k in range(0, degree, BLOCK_K):
        value = _arrivals(row, sources, weights, first, stop, k, BLOCK_K)[3]
        total += tl.sum(tl.where(value != value, value, 0.0), 1)
        value = tl.where(value != value, NEVER, value)
        peak = tl.max(value, 1)
        choice = tl.where(peak > top, first + k + tl.argmax(value, 1), choice)
        top = tl.maximum(top, peak)
    level = tl.where(top == NEVER, 0.0, top)
    if BEST:
        total += tl.where(top == NEVER, 0.0, 1.0)
    else:
        for k in range(0, degree, BLOCK_K):
            value = _arrivals(row, sources, weights, first, stop, k, BLOCK_K)[3]
            total += tl.sum(tl.exp(value - level[:, None]), 1)
    return level, total, choice


@triton.jit
def sweep_forward(
    emissions, sources, weights, firsts, lengths, rows, n_graphs, A, N, S, T, R,
    BEST: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_K: tl.constexpr,
):  # fmt: skip
    b = tl.program_id(0).to(tl.int64)
    g = b % n_graphs
    sources, weights, firsts = sources + g * A, weights + g * A, firsts + g * (N + 1)
    # Even steps fill a frame's states from the row before, and odd ones its junctions.
    for step in range(1, 2 * tl.load(lengths + b)):
        t, crossing = step // 2, step % 2
        row, before = rows + (b * R + t % R) * N, rows + (b * R + (t + crossing - 1) % R) * N
        end = S + crossing * (N - S)
        for low in range(crossing * S, end, BLOCK_N):
            nodes = low + tl.arange(0, BLOCK_N)
            first = tl.load(firsts + nodes, nodes < end, 0)
            stop = tl.load(firsts + nodes + 1, nodes < end, 0)
            level, total, _choice = _reduce(before, sources, weights, first, stop, BEST, BLOCK_K)
            emitted = tl.load(emissions + (b * T + t) * S + nodes, nodes < S, 0.0).to(tl.float64)
            tl.store(row + nodes, level + tl.log(total) + emitted, nodes < end)
        tl.debug_barrier()


@triton.jit
def sweep_backward(
    rows, sources, weights, firsts, lengths,
    masses,  # Like rows: zeros, but for the posteriors of each last frame.
    uses, n_graphs, A, N, S, T,
    BEST: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_K: tl.constexpr,
):  # fmt: skip
    b = tl.program_id(0).to(tl.int64)
    g = b % n_graphs
    sources, weights, firsts = sources + g * A, weights + g * A, firsts + g * (N + 1)
    length = tl.load(lengths + b)
    # Even steps share out a frame's states in the row before, and odd ones that row's junctions.
    for step in range(2, 2 * length):
        t, crossing = length - step // 2, step % 2
        here, before = masses + (b * T + t - crossing) * N, masses + (b * T + t - 1) * N
        row, end = rows + (b * T + t - 1) * N, S + crossing * (N - S)
        for low in range(crossing * S, end, BLOCK_N):
            nodes = low + tl.arange(0, BLOCK_N)
            # Atomics wrote these, past the cache that a plain load may read.
            mass = tl.load(here + nodes, nodes < end, 0.0, volatile=True)
            first = tl.load(firsts + nodes, mass != 0, 0)
            stop = tl.load(firsts + nodes + 1, mass != 0, 0)
            level, total, choice = _reduce(row, sources, weights, first, stop, BEST, BLOCK_K)
            for k in range(0, tl.max(stop - first, 0), BLOCK_K):
                arcs, exists, source, value = _arrivals(
                    row, sources, weights, first, stop, k, BLOCK_K
                )
                if BEST:
                    flow = tl.where(arcs == choice[:, None], mass[:, None], 0.0)
                else:
                    flow = tl.exp(value - level[:, None]) * (mass / tl.maximum(total, 1.0))[:, None]
                tl.atomic_add(before + source, flow, exists)
                tl.atomic_add(uses + b * A + arcs, flow, exists)
        tl.debug_barrier()


def _launch(kernel: Any, data: Tensor, arcs: Incoming, best: bool, *rest: Any) -> None:
    graph = (part.contiguous() for part in (arcs.sources, arcs.log_weights, arcs.firsts))
    # Software pipelining would fetch the next row before the barrier that makes it valid.
    launch(kernel, (len(data),), data, *graph, *rest, BEST=best, num_stages=1, **_TILE)


def forward(
    log_emissions: Tensor, arcs: Incoming, lengths: Tensor, best: bool, rows: Tensor
) -> None:
    (_, n_frames, n_states), (_, n_rows, n_nodes) = log_emissions.shape, rows.shape
    sizes = *arcs.sources.shape, n_nodes, n_states, n_frames, n_rows
    _launch(sweep_forward, log_emissions, arcs, best, lengths, rows, *sizes)


def backward(
    rows: Tensor,
    arcs: Incoming,
    final: Tensor,
    lengths: Tensor,
    weights: Tensor,
    best: bool,
    occupancy: Tensor,
    uses: Tensor,
) -> None:
    (n_batch, n_frames, n_nodes), n_states = rows.shape, final.shape[1]
    masses, each = torch.zeros_like(rows), torch.arange(n_batch, device=rows.device)
    masses[each, lengths - 1, :n_states] = final * weights[:, None]
    sizes = *arcs.sources.shape, n_nodes, n_states, n_frames
    _launch(sweep_backward, rows, arcs, best, lengths, masses, uses, *sizes)
    occupancy.copy_(masses[..., :n_states])
