"""Chaining templates in Triton. Shapes are in ``kernels.chaining``.

Every template is first warped from every start frame, in parallel, so here the beam saves no work.
One program then walks the frames.
"""

# mypy: allow-untyped-defs

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from hmmtorch.kernels.chaining import Chain
from hmmtorch.kernels.gpu.launch import block, launch

NEVER = tl.constexpr(float("-inf"))
_STARTS = 32


@triton.jit
def _later(values, frames, steps):
    """``values`` ``(starts, durations)``, moved along the durations."""
    places = tl.broadcast_to(tl.maximum(frames - steps, 0), values.shape)
    return tl.where(frames >= steps, tl.gather(values, places, 1), NEVER)


@triton.jit
def score_segments(
    densities, rows, sizes, log_durations,
    scores,  # out: (n, K, D)
    n, K, U, D, width,
    BLOCK_S: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    k = tl.program_id(0).to(tl.int64)
    starts = (tl.program_id(1) * BLOCK_S + tl.arange(0, BLOCK_S))[:, None]
    frames = tl.arange(0, BLOCK_D)[None, :]
    inside, size = (starts < n) & (frames < D), tl.load(sizes + k)
    first = tl.load(densities + tl.load(rows + k * U) * width + starts + frames, inside, NEVER)
    row = tl.where(frames == 0, first, NEVER)
    moved = tl.full(row.shape, NEVER, row.dtype)
    for u in range(1, size):
        local = tl.load(densities + tl.load(rows + k * U + u) * width + starts + frames, inside, 0)
        onward = _later(row, frames, 1)
        row = tl.maximum(tl.maximum(onward, _later(row, frames, 2)), moved) + local
        moved = onward + local
    total = tl.where(size == 1, tl.cumsum(first, 1), row * (frames + 1) / size)
    total += tl.load(log_durations + k * D + frames, frames < D, 0)
    tl.store(scores + (starts.to(tl.int64) * K + k) * D + frames, total, inside)


@triton.jit
def walk(
    scores, sources, templates, log_weights, firsts,
    beam,  # A tensor, since a number would be narrowed.
    arrivals, choices, n, K, D, J,
    BLOCK_J: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    frames = tl.arange(0, BLOCK_D)[None, :]
    for start in range(0, n):
        here, least = arrivals + start * J, tl.full((), NEVER, tl.float64)
        for low in range(0, J, BLOCK_J):
            junctions = low + tl.arange(0, BLOCK_J)
            least = tl.maximum(least, tl.max(tl.load(here + junctions, junctions < J, NEVER), 0))
        least -= tl.load(beam)
        for low in range(0, J, BLOCK_J):
            junctions = (low + tl.arange(0, BLOCK_J))[:, None]
            first = tl.load(firsts + junctions, junctions < J, 0)
            stop = tl.load(firsts + junctions + 1, junctions < J, 0)
            cells, inside = (start + 1 + frames) * J + junctions, (junctions < J) & (frames < D)
            best, choice = tl.load(arrivals + cells, inside, 0), tl.load(choices + cells, inside, 0)
            for step in range(0, tl.max(stop - first)):
                arc, exists = first + step, first + step < stop
                ready = tl.load(here + tl.load(sources + arc, exists, 0), exists, NEVER)
                ready = tl.where(ready < least, NEVER, ready) + tl.load(
                    log_weights + arc, exists, 0
                )
                own = scores + (start * K + tl.load(templates + arc, exists, 0)) * D + frames
                offer = ready + tl.load(own, exists & inside, NEVER).to(tl.float64)
                choice = tl.where(offer > best, arc * D + frames, choice)
                best = tl.where(offer > best, offer, best)
            tl.debug_barrier()  # A cell's other readers have its old value.
            tl.store(arrivals + cells, best, inside)
            tl.store(choices + cells, choice, inside)
        tl.debug_barrier()


def extend(densities: Tensor, chain: Chain, beam: float, arrivals: Tensor, choices: Tensor) -> None:
    rows, sizes, log_durations, sources, targets, *arcs = (part.contiguous() for part in chain)
    (n_templates, longest), n_junctions = log_durations.shape, arrivals.shape[1]
    n_starts, durations = len(arrivals) - longest, block(longest, 1 << 20)
    scores = densities.new_empty(n_starts, n_templates, longest)
    launch(
        score_segments,
        (n_templates, math.ceil(n_starts / _STARTS)),
        *(densities, rows, sizes, log_durations, scores),
        *(n_starts, *rows.shape, longest, densities.shape[1]),
        BLOCK_S=_STARTS,
        BLOCK_D=durations,
    )
    firsts = torch.searchsorted(targets, torch.arange(n_junctions + 1, device=targets.device))
    launch(
        walk,
        (1,),
        *(scores, sources, *arcs, firsts, arrivals.new_full((1,), beam), arrivals, choices),
        *(n_starts, n_templates, longest, n_junctions),
        BLOCK_J=block(n_junctions, 64),
        BLOCK_D=durations,
        # Software pipelining would fetch the next row before the barrier that makes it valid.
        num_stages=1,
        num_warps=8,
    )
