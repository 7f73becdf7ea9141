"""The recursions over sparse graphs, in plain torch. Shapes are in ``kernels.arcs``."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.kernels.arcs import ForwardPass, Incoming


def arrive(row: Tensor, arcs: Incoming, best: bool) -> tuple[Tensor, Tensor]:
    """Each node's incoming score from ``row`` ``(B, N)``, and each arc's fraction of it."""
    sources, targets = (part.expand(len(row), -1) for part in arcs[:2])
    arrivals = row.gather(1, sources) + arcs.log_weights
    nothing = pad(torch.full_like(row, -math.inf), (0, 1), value=-math.inf)
    top = nothing.scatter_reduce(1, targets, arrivals, "amax")
    relative = (arrivals - top.gather(1, targets)).nan_to_num(-math.inf, neginf=-math.inf)
    if best:
        places = torch.arange(targets.shape[1], device=row.device).to(row.dtype)
        rank = (-places).where(relative == 0, math.nan)
        first = nothing.scatter_reduce(1, targets, rank.nan_to_num(-math.inf), "amax")
        return top[:, :-1], (rank == first.gather(1, targets)).to(row.dtype)
    total = torch.zeros_like(top).scatter_add_(1, targets, relative.exp())
    return (top + total.log())[:, :-1], relative.exp() / total.gather(1, targets).clamp(min=1.0)


def forward(inputs: ForwardPass) -> None:
    log_emissions, arcs, lengths, best, rows = inputs
    n_states, n_rows = log_emissions.shape[2], rows.shape[1]
    row = rows[:, 0].clone()
    for t in range(log_emissions.shape[1]):
        if t > 0:
            row[:, :n_states] = arrive(row, arcs, best)[0][:, :n_states] + log_emissions[:, t]
        if row.shape[1] > n_states:
            row[:, n_states:] = arrive(row, arcs, best)[0][:, n_states:]
        rows[:, t % n_rows] = row.where((t < lengths)[:, None], rows[:, t % n_rows])


def backward(
    inputs: ForwardPass, final: Tensor, weights: Tensor, occupancy: Tensor, uses: Tensor
) -> None:
    _, arcs, lengths, best, rows = inputs
    (n_batch, n_frames, n_nodes), n_states = rows.shape, final.shape[1]
    sources, targets = (part.expand(n_batch, -1) for part in arcs[:2])
    states = torch.zeros_like(final)
    for t in reversed(range(n_frames)):
        states = (final * weights[:, None]).where((lengths - 1 == t)[:, None], states)
        occupancy[:, t] = states
        if t == 0:
            break
        share = arrive(rows[:, t - 1], arcs, best)[1]
        flow = share * pad(states, (0, n_nodes + 1 - n_states)).gather(1, targets)
        before = rows.new_zeros(n_batch, n_nodes).scatter_add_(1, sources, flow)
        crossing = share * pad(before[:, n_states:], (n_states, 1)).gather(1, targets)
        states = before.scatter_add_(1, sources, crossing)[:, :n_states]
        uses += flow + crossing
