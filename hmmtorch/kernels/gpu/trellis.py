"""Launch the Triton recursions. Shapes are in ``kernels.trellis``."""

import math
from typing import Any

import torch
from torch import Tensor

from hmmtorch.kernels.gpu import posteriors, recursions
from hmmtorch.kernels.gpu.launch import SERIAL, block, cdiv, launch, precision, strided
from hmmtorch.kernels.inputs import DenseInputs

_FEWEST_ROWS = 8  # With fewer, most of a matrix product's tile would be padding.
_ARCS_PER_LAUNCH = 1 << 17  # One program takes about as long over these as a launch does.
_BUSY = 128  # Programs that fill a card.


def _tiling(n_rows: int, n_states: int, banded: bool, best: bool) -> dict[str, Any]:
    """``n_rows`` is the number of sequences or graphs that may go in one program."""
    if banded:
        states = block(n_states, 512)
        rows, arcs = block(n_rows, 128 // min(states, 128), 1), 1
    elif best:
        rows, states, arcs = 1, block(n_states, 64), block(n_states, 16)
    else:
        rows = 16 if n_rows >= _FEWEST_ROWS else 1
        states, arcs = block(n_states, 64, 16), 16 // rows
    cells = rows * states * arcs
    warps = block(cells // (32 if banded else 128), 8, 1)
    return {"ROWS": rows, "BLOCK_S": states, "BLOCK_K": arcs, "num_warps": warps}


def _sweep(
    inputs: DenseInputs, table: Tensor | None, *, best: bool = False, reverse: bool = False
) -> Tensor:
    """Fill ``table``, and give each sequence's last row."""
    log_emissions, log_trans, log_start, log_end, lengths, banded = inputs
    n_batch, n_frames, n_graphs, n_states = log_emissions.shape
    emissions = strided(log_emissions, 3)
    if not log_trans.is_contiguous():  # An expanded matrix is still one matrix.
        log_trans = log_trans[tuple(slice(None if x else 1) for x in log_trans.stride()[:2])]
    trans = (log_trans.mT if reverse and not banded else log_trans).to(log_emissions.dtype)
    trans, (n_sets, n_own, _, width) = trans.contiguous(), trans.shape
    product, scaled, shifts = not (banded or best), trans, trans
    if product:
        shifts = trans.amax(2, keepdim=True)
        # Ones keep a state with no way in on the fast path, and its shift keeps it unreached.
        scaled = (trans - shifts).exp_().nan_to_num_(1.0)

    along_graphs = n_own == 1 < n_graphs and (n_sets > 1 or not emissions[3])
    n_rows = n_graphs if along_graphs else n_batch if banded or n_sets == 1 else 1
    tiling = _tiling(n_rows, n_states, banded, best)
    tiled, other = (n_graphs, n_batch) if along_graphs else (n_batch, n_graphs)
    n_programs = cdiv(tiled, tiling["ROWS"]) * other
    spread = n_states * width >= _ARCS_PER_LAUNCH and n_programs < _BUSY
    grid = n_programs, cdiv(n_states, tiling["BLOCK_S"]) if spread else 1
    n_steps = 1 if spread else n_frames

    ring = log_emissions.new_empty(2, 2, n_batch, n_graphs, n_states)
    last = ring.new_empty(n_batch, n_graphs, n_states, dtype=torch.float64)
    seed = strided(log_end if reverse else log_start, 2)
    graph = *seed, trans, n_own * (n_sets > 1), int(n_own > 1), scaled, shifts
    for first in range(0, n_frames, n_steps):
        launch(
            recursions.sweep,
            grid,
            *(*emissions, *graph, lengths, ring, last if table is None else table, last),
            *(first, first + n_steps, n_batch, n_frames, n_graphs, n_states, width),
            BANDED=banded,
            REVERSE=reverse,
            BEST=best,
            KEEP=table is not None,
            PRODUCT=product,
            PRECISION=precision(ring),
            DEPTH=min(tiling["BLOCK_S"], 32 if n_states > 64 else 64),  # More would spill.
            ALONG_G=along_graphs,
            **tiling,
            **SERIAL,
        )
    return last


def forward(inputs: DenseInputs, keep: bool, best: bool = False) -> tuple[Tensor, Tensor]:
    n_batch, n_frames, n_graphs, n_states = inputs.log_emissions.shape
    shape = (n_batch, n_frames * keep, n_graphs, n_states)
    rows = inputs.log_emissions.new_full(shape, -math.inf, dtype=torch.float64)
    return _sweep(inputs, rows if keep else None, best=best), rows


def normalize(
    forward: Tensor,
    reverse: Tensor,
    emissions: Tensor,
    lengths: Tensor,
    weights: Tensor,
    out: Tensor,
) -> None:
    """``posteriors.normalize``. The axis of graphs may be left out."""
    n_states = out.shape[-1]
    states, n_rows = block(n_states, 512), out.numel() // n_states
    launch(
        posteriors.normalize,
        (cdiv(n_rows, 512 // states),),
        *(forward, reverse, emissions, lengths, weights.contiguous(), out),
        *(*out.shape[:2], weights.numel() // len(out), forward.shape[-1], n_states),
        ROWS=512 // states,
        BLOCK_S=states,
    )


def backward(
    inputs: DenseInputs, log_alpha: Tensor, weights: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    log_emissions, log_trans, _, _, lengths, banded = inputs
    emissions, forward = log_emissions.contiguous(), log_alpha.contiguous()
    reverse, occupancy = torch.empty_like(forward), weights.new_empty(forward.shape)
    _sweep(inputs._replace(log_emissions=emissions), reverse, reverse=True)
    normalize(forward, reverse, emissions, lengths, weights, occupancy)
    if not count:
        return occupancy, forward.new_empty(0)
    (n_batch, n_frames, n_graphs, n_states), n_sets = forward.shape, len(log_trans)
    counts, n_shared = forward.new_zeros(log_trans.shape), n_batch * n_frames // n_sets
    states, span = block(n_states, 256 // occupancy.itemsize, 16), 256
    n_tiles = cdiv(n_states, states)
    launch(
        posteriors.count_arcs,
        (n_sets * n_graphs * cdiv(n_shared, span), n_tiles, 1 if banded else n_tiles),
        *(forward, emissions, occupancy, log_trans.to(occupancy.dtype).contiguous(), counts),
        *(n_shared, n_frames, n_graphs, n_states, log_trans.shape[-1]),
        BANDED=banded,
        PRECISION=precision(occupancy),
        SPAN=span,
        BLOCK_T=1024 // states,
        BLOCK_S=states,
        num_warps=8,
        num_stages=1,
    )
    return occupancy, counts


def viterbi(inputs: DenseInputs) -> tuple[Tensor, Tensor]:
    log_emissions, _, _, log_end, lengths, banded = inputs
    choices = lengths.new_empty(log_emissions.shape, dtype=torch.int32)
    last = _sweep(inputs, choices, best=True)
    scores, finals = (last + log_end).max(-1)
    paths = lengths.new_empty(choices.shape[:3])
    launch(
        recursions.backtrace,
        (cdiv(scores.numel(), 32),),
        *(choices, finals.masked_fill_(~scores.isfinite(), -1), lengths, paths, *choices.shape),
        BANDED=banded,
        ROWS=32,
        num_warps=1,
    )
    return scores, paths
