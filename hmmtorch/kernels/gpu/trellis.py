"""Launch the Triton recursions. Shapes are in ``kernels.trellis``."""

import math
from typing import Any

import torch
from torch import Tensor

from hmmtorch.kernels.gpu import recursions
from hmmtorch.kernels.gpu.launch import block, launch, strided

_TILE = 2048


def tiling(log_trans: Tensor, banded: bool) -> dict[str, Any]:
    n_states, width = log_trans.shape[-2:]
    arcs = block(width, 64)
    states = block(n_states, _TILE // max(8, arcs))
    # Software pipelining would fetch the next row before the barrier that makes it valid.
    options = {"num_warps": max(1, states * arcs // 256), "num_stages": 1}
    return {"BANDED": banded, "BLOCK_S": states, "BLOCK_K": arcs, **options}


def _sweep(
    log_emissions: Tensor,
    graph: tuple[Tensor, Tensor, Tensor],
    lengths: Tensor,
    banded: bool,
    rows: Tensor,
    best: bool,
    paths: Tensor | None,
) -> Tensor:
    n_batch, n_rows, n_graphs, n_states = rows.shape
    last = rows.new_empty(n_batch, n_graphs, n_states)
    launch(
        recursions.forward,
        (n_batch * n_graphs,),
        *strided(log_emissions, 3),
        *(value for part in graph for value in strided(part, 2)),
        *(lengths, rows, last, lengths if paths is None else paths),
        *(n_rows, n_graphs, n_states, graph[0].shape[-1]),
        BEST=best,
        TRACE=paths is not None,
        **tiling(graph[0], banded),
    )
    return last


def forward(
    log_emissions: Tensor,
    log_trans: Tensor,
    log_start: Tensor,
    lengths: Tensor,
    banded: bool,
    keep: bool,
    best: bool = False,
) -> tuple[Tensor, Tensor]:
    n_batch, n_frames, n_graphs, n_states = log_emissions.shape
    shape = (n_batch, n_frames if keep else 2, n_graphs, n_states)
    rows = log_emissions.new_full(shape, -math.inf, dtype=torch.float64)
    last = _sweep(
        log_emissions, (log_trans, log_start, log_start), lengths, banded, rows, best, None
    )
    return last, rows if keep else rows.new_empty(n_batch, 0, n_graphs, n_states)


def backward(
    log_alpha: Tensor,
    log_trans: Tensor,
    final: Tensor,
    lengths: Tensor,
    weights: Tensor,
    banded: bool,
    count: bool,
) -> tuple[Tensor, Tensor]:
    n_batch, n_frames, n_graphs, n_states = log_alpha.shape
    scratch = log_alpha.new_empty(n_batch, n_graphs, 3, n_states)
    scratch[:, :, 0] = final * weights[..., None]
    occupancy = weights.new_zeros(log_alpha.shape)
    counts = log_alpha.new_zeros((n_batch, *log_trans.shape[1:]) if count else 1)
    launch(
        recursions.backward,
        (n_batch * n_graphs,),
        log_alpha.contiguous(),
        *strided(log_trans, 2),
        *(lengths, scratch, occupancy, counts),
        *(n_frames, n_graphs, n_states, log_trans.shape[-1]),
        COUNT=count,
        **tiling(log_trans, banded),
    )
    return occupancy, counts.sum_to_size(log_trans.shape) if count else counts


def viterbi(
    log_emissions: Tensor,
    log_trans: Tensor,
    log_start: Tensor,
    log_end: Tensor,
    lengths: Tensor,
    banded: bool,
) -> tuple[Tensor, Tensor]:
    rows = log_emissions.new_empty(log_emissions.shape, dtype=torch.float64)
    paths = lengths.new_full(log_emissions.shape[:3], -1)
    last = _sweep(
        log_emissions, (log_trans, log_start, log_end), lengths, banded, rows, True, paths
    )
    scores = (last + log_end).amax(-1)
    return scores, paths.masked_fill_(~scores.isfinite()[:, None], -1)
