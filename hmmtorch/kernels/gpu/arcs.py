"""Launch the Triton recursions over lists of arcs. Shapes are in ``kernels.arcs``."""

import math

import torch
import triton.language as tl
from torch import Tensor

from hmmtorch.kernels.arcs import ForwardPass, incoming
from hmmtorch.kernels.gpu import arc_recursions
from hmmtorch.kernels.gpu.launch import SERIAL, cdiv, launch
from hmmtorch.kernels.gpu.trellis import normalize
from hmmtorch.kernels.trellis import last_frame

_MOST_ARCS = 4, 128  # Of a node in the first group, and in the second.
_TILE = 512
_ARCS_PER_LAUNCH = 1 << 14  # One program takes about as long over these as two launches do.
_PROGRAMS = 256  # They fill a card.


def _sweep(inputs: ForwardPass, reverse: bool) -> None:
    log_emissions, arcs, lengths, best, rows = inputs
    (n_batch, n_frames, n_states), (_, n_rows, n_nodes) = log_emissions.shape, rows.shape
    (n_graphs, n_arcs), degrees = arcs.sources.shape, arcs.firsts.diff()
    groups = (degrees > _MOST_ARCS[0]).int() + (degrees > _MOST_ARCS[1])
    groups[:, n_states:] += 3
    groups, order = groups.sort(stable=True)
    starts = torch.arange(7, dtype=groups.dtype, device=groups.device).repeat(n_graphs, 1)
    graph = arcs.sources.int(), arcs.log_weights.to(log_emissions.dtype), arcs.firsts.int()
    schedule = order.int(), torch.searchsorted(groups, starts, out_int32=True)

    spread = n_arcs > _ARCS_PER_LAUNCH and 4 * n_batch <= _PROGRAMS
    n_programs = min(cdiv(n_arcs, 2 * _TILE), _PROGRAMS // n_batch) if spread else 1
    n_phases, stride = (1, 2 - (n_nodes > n_states)) if spread else (2 * n_frames, 2 * n_frames)
    tensors = *(part.contiguous() for part in graph + schedule), lengths
    ring = log_emissions.new_empty(n_batch, 2, 2, n_nodes)
    for first in range(0, 2 * n_frames, stride):
        launch(
            arc_recursions.sweep,
            (n_batch, n_programs),
            *(log_emissions, *tensors, ring, rows, first, first + n_phases),
            *(n_graphs, n_arcs, n_nodes, n_states, n_frames, n_rows),
            BEST=best,
            REVERSE=reverse,
            TILE=_TILE,
            num_warps=8,
            **SERIAL,
        )


def forward(inputs: ForwardPass) -> None:
    _sweep(inputs, False)


def backward(
    inputs: ForwardPass, final: Tensor, weights: Tensor, occupancy: Tensor, uses: Tensor
) -> None:
    log_emissions, arcs, lengths, best, rows = inputs
    (n_batch, n_frames, n_nodes), n_states = rows.shape, final.shape[1]
    sources, targets, log_weights, firsts = (part.contiguous() for part in arcs)
    log_weights, sizes = log_weights.to(log_emissions.dtype), (*sources.shape, n_nodes)
    if best:
        peak, finals = final.max(1)
        launch(
            arc_recursions.backtrace,
            (n_batch,),
            *(rows, sources.int(), log_weights, firsts.int(), lengths, weights),
            *(finals.where(peak > 0, -1), occupancy, uses, *sizes, n_states, n_frames),
            WIDTH=64,
            num_warps=1,
        )
        return
    # The reverse sweep starts from what turns the last forward row into its posteriors.
    seed = (
        final.log() - last_frame(rows, lengths)[:, :n_states] + last_frame(log_emissions, lengths)
    )
    reverse, each = torch.empty_like(rows), torch.arange(n_batch, device=rows.device)
    reverse[each, lengths - 1, :n_states] = seed.where(final > 0, -math.inf)
    # A forbidden arc's target lies past the last node.
    outgoing, _ = incoming(targets % n_nodes, sources, arcs.log_weights, n_states, n_nodes)
    _sweep(inputs._replace(arcs=outgoing, rows=reverse), True)
    normalize(rows, reverse, log_emissions, lengths, weights, occupancy)
    launch(
        arc_recursions.count_uses,
        (n_batch * cdiv(sources.shape[1], 64),),
        *(rows, reverse, sources, targets, log_weights, lengths, weights, uses, *sizes, n_frames),
        DTYPE=tl.float32 if log_emissions.dtype == torch.float32 else tl.float64,
        BLOCK_T=16,
        BLOCK_A=64,
    )
