"""Launch the Triton semi-Markov recursions. Shapes are in ``kernels.segments``."""

from typing import Any

import torch
from torch import Tensor

from hmmtorch.kernels.gpu import segment_recursions
from hmmtorch.kernels.gpu.launch import SERIAL, block, launch, strided
from hmmtorch.kernels.gpu.pairs import planes_of
from hmmtorch.kernels.inputs import SegmentInputs
from hmmtorch.kernels.segments import Flows


def _launch(kernel: Any, inputs: SegmentInputs, best: bool, *rest: Any) -> None:
    log_emissions, log_trans, _, log_durations, log_last, lengths, banded = inputs
    (n_batch, n_frames, n_graphs, n_states), dtype = log_emissions.shape, log_emissions.dtype
    width, longest = log_trans.shape[-1], log_last.shape[-1]
    states, durations = block(n_states, 128 // dtype.itemsize), block(longest, 32)
    launch(
        kernel,
        (n_batch * n_graphs,),
        log_emissions.contiguous(),
        *strided(log_trans.to(dtype), 2),
        *strided(log_durations.to(dtype), 3),
        *strided(log_last.to(dtype), 2),
        *(lengths, *rest, n_frames, n_graphs, n_states, width, longest),
        BANDED=banded,
        BEST=best,
        BLOCK_S=states,
        BLOCK_K=block(width, durations),
        BLOCK_D=durations,
        num_warps=block(states * durations // 64, 8, 1),
        **SERIAL,
    )


def forward(inputs: SegmentInputs, best: bool, tables: Tensor) -> None:
    tables[0, :, 0] = inputs.log_start
    planes = [planes_of(table, inputs.log_emissions.dtype) for table in tables]
    _launch(segment_recursions.forward, inputs, best, *planes)
    for table, (high, low) in zip(tables, planes, strict=True):
        torch.add(high.double(), low, out=table)


def backward(inputs: SegmentInputs, best: bool, tables: Tensor, flows: Flows) -> None:
    planes = [planes_of(table, inputs.log_emissions.dtype) for table in tables]
    outputs = flows.events[1].clone(), *flows.events, *flows[1:], flows.durations.shape[1]
    _launch(segment_recursions.backward, inputs, best, *planes, *outputs)
