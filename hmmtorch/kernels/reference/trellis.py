"""The recursions in plain torch, one step per frame. Shapes are in ``kernels.trellis``."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hmmtorch.devices import wide
from hmmtorch.kernels import band
from hmmtorch.kernels.inputs import DenseInputs
from hmmtorch.kernels.trellis import final_posteriors


class Predecessors:
    """The arcs into each state: their ``sources`` ``(S, K)`` and ``weights`` ``(.., G, S, K)``.

    Sources are in descending order, so ties go to the highest state.
    """

    def __init__(self, log_trans: Tensor, banded: bool) -> None:
        n_states, width = log_trans.shape[-2:]
        device = log_trans.device
        if banded:
            self.sources = band.neighbours(n_states, width, device, sign=-1).clamp(min=0)
            self.weights = wide(band.by_target(log_trans))
        else:
            self.sources = torch.arange(n_states, device=device).flip(0).expand(n_states, n_states)
            self.weights = wide(log_trans.mT.flip(-1))

    def arrivals(self, log_alpha: Tensor) -> Tensor:
        return log_alpha[..., self.sources] + self.weights


def _sweep(
    inputs: DenseInputs, arcs: Predecessors, add: Callable[[Tensor, int], Tensor], keep: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The forward recursion, in the semiring whose sum is ``add``.

    Returns the last row, the offset to add to it, and all the rows. Without float64, each row is
    relative to its maximum.
    """
    log_emissions, _, log_start, _, lengths, _ = inputs
    n_batch, n_frames, n_graphs, n_states = log_emissions.shape
    row = wide(log_start) + log_emissions[:, 0]
    rows = row.new_empty(n_batch, n_frames if keep else 0, n_graphs, n_states)
    levels = row.new_zeros(n_batch, n_graphs, n_frames if row.dtype == torch.float32 else 0)
    for t in range(n_frames):
        inside = (t < lengths)[:, None, None]
        if t > 0:
            row = torch.where(inside, add(arcs.arrivals(row), -1) + log_emissions[:, t], row)
        if row.dtype == torch.float32:
            levels[..., t] = row.amax(-1).nan_to_num(0.0, 0.0, 0.0)
            row = row - levels[..., t, None]
        if keep:
            rows[:, t] = row.masked_fill(~inside, -math.inf)
    return row.contiguous(), levels.sum(-1, keepdim=True), rows


def forward(inputs: DenseInputs, keep: bool, best: bool = False) -> tuple[Tensor, Tensor]:
    """The log alphas of each sequence's last frame and, if ``keep``, of every frame.

    With ``best`` they are Viterbi scores.
    """
    add: Callable[[Tensor, int], Tensor] = torch.amax if best else torch.logsumexp
    last, level, rows = _sweep(inputs, Predecessors(inputs.log_trans, inputs.banded), add, keep)
    return last + level, rows


def backward(
    inputs: DenseInputs, log_alpha: Tensor, weights: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    """Weighted posteriors and arc counts."""
    _, log_trans, _, log_end, lengths, banded = inputs
    arcs = Predecessors(log_trans, banded)
    occupancy = weights.new_empty(log_alpha.shape)
    counts = log_alpha.new_zeros(log_trans.shape)
    seed = final_posteriors(log_alpha, log_end, lengths) * weights[..., None]
    row = torch.zeros_like(seed)
    for t in reversed(range(log_alpha.shape[1])):
        row = torch.where((lengths - 1 == t)[:, None, None], seed, row)
        occupancy[:, t] = row
        if t > 0:
            flow = row[..., None] * arcs.arrivals(log_alpha[:, t - 1]).softmax(-1).nan_to_num(0.0)
            row = torch.zeros_like(row).index_add_(-1, arcs.sources.flatten(), flow.flatten(-2))
            if count:
                counts += flow.sum_to_size(counts.shape)
    return occupancy, band.by_source(counts) if banded else counts.flip(-1).mT


def viterbi(inputs: DenseInputs) -> tuple[Tensor, Tensor]:
    """The best path's score and states."""
    log_emissions, log_trans, _, log_end, lengths, banded = inputs
    arcs = Predecessors(log_trans, banded)
    last, level, rows = _sweep(inputs, arcs, torch.amax, keep=True)
    scores, state = (last + log_end).max(-1)
    paths = state.new_empty(log_emissions.shape[:3])
    for t in reversed(range(log_emissions.shape[1])):
        inside = (t < lengths)[:, None] & scores.isfinite()
        paths[:, t] = state.masked_fill(~inside, -1)
        if t > 0:
            choice = arcs.arrivals(rows[:, t - 1]).argmax(-1).gather(-1, state[..., None])
            state = torch.where(inside, arcs.sources[state, choice[..., 0]], state)
    return scores + level[..., 0], paths
