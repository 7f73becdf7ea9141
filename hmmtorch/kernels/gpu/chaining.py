"""Chaining templates in Triton. Shapes are in ``kernels.chaining``.

Every template is first warped from every start frame, in parallel, so here the beam saves no work.
One program then walks the frames.
"""

# mypy: allow-untyped-defs

import torch
import triton
import triton.language as tl
from torch import Tensor

from hmmtorch.kernels.chaining import Chain
from hmmtorch.kernels.gpu import pairs
from hmmtorch.kernels.gpu.launch import SERIAL, block, cdiv, launch
from hmmtorch.kernels.gpu.pairs import NEVER

_TILE = 512
_ROW = tl.constexpr(64)


@triton.jit
def _later(values, frames, steps):
    """``values`` ``(starts, durations)``, moved along the durations."""
    places = tl.broadcast_to(tl.maximum(frames - steps, 0), values.shape)
    return tl.where(frames >= steps, tl.gather(values, places, 1), NEVER)


@triton.jit(do_not_specialize=["n", "K", "width"])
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


@triton.jit(do_not_specialize=["n", "K", "J"])
def walk(
    scores, sources, templates, log_weights, firsts,
    beam,  # A tensor, since a number would be narrowed.
    ready,  # (2, J): a start frame's arrivals within the beam, as ``kernels.gpu.pairs``
    arrivals, choices, n, K, D, J,
    BLOCK_J: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    DTYPE: tl.constexpr = scores.dtype.element_ty
    for start in range(0, n):
        here, least = arrivals + start * J, tl.full((), NEVER, tl.float64)
        for lowest in range(0, J, _ROW):
            own = lowest + tl.arange(0, _ROW)
            least = tl.maximum(least, tl.max(tl.load(here + own, own < J, NEVER), 0))
        least -= tl.load(beam)
        for lowest in range(0, J, _ROW):
            own = lowest + tl.arange(0, _ROW)
            arrived = tl.load(here + own, own < J, NEVER)
            offset, rest = pairs.split(tl.where(arrived < least, NEVER, arrived), DTYPE)
            tl.store(ready + own, offset, own < J)
            tl.store(ready + J + own, rest, own < J)
        tl.debug_barrier()
        for tile in range(0, tl.cdiv(J, BLOCK_J) * tl.cdiv(D, BLOCK_D)):
            junctions = (tile // tl.cdiv(D, BLOCK_D) * BLOCK_J + tl.arange(0, BLOCK_J))[:, None]
            frames = (tile % tl.cdiv(D, BLOCK_D) * BLOCK_D + tl.arange(0, BLOCK_D))[None, :]
            first = tl.load(firsts + junctions, junctions < J, 0)
            stop = tl.load(firsts + junctions + 1, junctions < J, 0)
            sums = pairs.empty_sum(tl.full((BLOCK_J, BLOCK_D), 0, DTYPE))
            for step in range(0, tl.max(stop - first)):
                arc, exists = first + step, first + step < stop
                source = ready + tl.load(sources + arc, exists, 0)
                high, low = tl.load(source, exists, NEVER), tl.load(source + J, exists, 0.0)
                high, low = pairs.add(high, low, tl.load(log_weights + arc, exists, 0.0))
                segment = scores + (start * K + tl.load(templates + arc, exists, 0)) * D + frames
                score = tl.load(segment, exists & (frames < D), NEVER)
                sums = pairs.add_term(sums, high, low, score, arc, True)
            offer = sums[0].to(tl.float64) + sums[1].to(tl.float64)
            cells, inside = (start + 1 + frames) * J + junctions, (junctions < J) & (frames < D)
            better = inside & (offer > tl.load(arrivals + cells, inside, 0))
            tl.debug_barrier()  # A cell's other readers have its old value.
            tl.store(arrivals + cells, offer, better)
            tl.store(choices + cells, sums[3].to(tl.int64) * D + frames, better)
        tl.debug_barrier()


def extend(densities: Tensor, chain: Chain, beam: float, arrivals: Tensor, choices: Tensor) -> None:
    rows, sizes, log_durations, sources, targets, *arcs = (part.contiguous() for part in chain)
    (n_templates, longest), n_junctions = log_durations.shape, arrivals.shape[1]
    n_starts, durations = len(arrivals) - longest, block(longest, 1 << 20)
    scores, starts = densities.new_empty(n_starts, n_templates, longest), max(1, _TILE // durations)
    launch(
        score_segments,
        (n_templates, cdiv(n_starts, starts)),
        *(densities, rows, sizes, log_durations, scores),
        *(n_starts, *rows.shape, longest, densities.shape[1]),
        BLOCK_S=starts,
        BLOCK_D=durations,
    )
    junctions = torch.arange(n_junctions + 1, device=targets.device)
    firsts, durations = torch.searchsorted(targets, junctions, out_int32=True), block(longest, 32)
    launch(
        walk,
        (1,),
        *(scores, sources, arcs[0], arcs[1].to(scores.dtype), firsts),
        *(arrivals.new_full((1,), beam), scores.new_empty(2, n_junctions), arrivals, choices),
        *(n_starts, n_templates, longest, n_junctions),
        BLOCK_J=block(n_junctions, 2 * _TILE // durations),
        BLOCK_D=durations,
        num_warps=8,
        **SERIAL,
    )
