"""Launch the Triton semi-Markov recursions. Shapes are in ``kernels.segments``."""

from typing import Any

from torch import Tensor

from hmmtorch.kernels.gpu import segment_recursions
from hmmtorch.kernels.gpu.launch import block, launch, strided
from hmmtorch.kernels.gpu.trellis import tiling


def _launch(
    kernel: Any,
    log_emissions: Tensor,
    log_trans: Tensor,
    log_durations: Tensor,
    log_last: Tensor,
    lengths: Tensor,
    banded: bool,
    best: bool,
    *rest: Any,
) -> None:
    n_batch, n_frames, n_graphs, n_states = log_emissions.shape
    options = tiling(log_trans, banded)
    options["BLOCK_S"] = min(options["BLOCK_S"], 32)
    launch(
        kernel,
        (n_batch * n_graphs,),
        log_emissions.contiguous(),
        *strided(log_trans, 2),
        *strided(log_durations.double(), 3),
        *strided(log_last.double(), 2),
        *(lengths, *rest, n_frames, n_graphs, n_states, log_trans.shape[-1], log_last.shape[-1]),
        BEST=best,
        BLOCK_D=block(log_last.shape[-1], 32),
        **options,
    )


def forward(log_emissions: Tensor, log_trans: Tensor, log_start: Tensor, *inputs: Any) -> None:
    *graph, tables = inputs
    tables[0, :, 0] = log_start
    _launch(segment_recursions.forward, log_emissions, log_trans, *graph, *tables)


def backward(*inputs: Any) -> None:
    *problem, tables, events, arcs, durations, last = inputs
    outputs = *events, arcs, durations, last, durations.shape[1]
    _launch(segment_recursions.backward, *problem, *tables, *outputs)
