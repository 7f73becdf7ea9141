"""The semi-Markov recursions in plain torch. Shapes are in ``kernels.segments``."""

import math

import torch
from torch import Tensor

from hmmtorch.devices import wide
from hmmtorch.kernels import band
from hmmtorch.kernels.inputs import SegmentInputs
from hmmtorch.kernels.reference.trellis import Predecessors
from hmmtorch.kernels.segments import Flows, shares


def _ending_at(t: int, inputs: SegmentInputs, enter: Tensor, last: Tensor) -> Tensor:
    """The log weight of each segment that ends at frame ``t``, ``(B, G, S, durations)``."""
    log_emissions, _, _, log_durations, log_last, _, _ = inputs
    n = min(log_last.shape[-1], t + 1)
    frames = slice(t + 1 - n, t + 1)
    inside = wide(log_emissions[:, frames].flip(1)).cumsum(1) + enter[:, frames].flip(1)
    weights = torch.where(last, log_last, log_durations[:, t % log_durations.shape[1]])
    return inside.movedim(1, -1) + weights[..., :n]


def forward(inputs: SegmentInputs, best: bool, tables: Tensor) -> None:
    log_emissions, log_trans, log_start, _, _, lengths, banded = inputs
    arcs, (enter, leave) = Predecessors(log_trans, banded), tables
    for t in range(log_emissions.shape[1]):
        past, last = (lengths <= t)[:, None, None], (lengths == t + 1)[:, None, None, None]
        arrivals = arcs.arrivals(leave[:, t - 1]) if t else log_start[..., None]
        row = arrivals.amax(-1) if best else arrivals.logsumexp(-1)
        enter[:, t] = torch.where(past, -math.inf, row)
        segments = _ending_at(t, inputs, enter, last)
        row = segments.amax(-1) if best else segments.logsumexp(-1)
        leave[:, t] = torch.where(past, -math.inf, row)


def backward(inputs: SegmentInputs, best: bool, tables: Tensor, flows: Flows) -> None:
    log_emissions, log_trans, _, _, _, lengths, banded = inputs
    events, arc_counts, duration_counts, last_counts = flows
    arcs, (enter, leave), (entered, left) = Predecessors(log_trans, banded), tables, events
    by_target = torch.zeros_like(arc_counts)
    for t in reversed(range(log_emissions.shape[1])):
        last = (lengths == t + 1)[:, None, None, None]
        segments = _ending_at(t, inputs, enter, last)
        flow, n = left[:, t, ..., None] * shares(segments, best), segments.shape[-1]
        entered[:, t + 1 - n : t + 1] += flow.movedim(-1, 1).flip(1)
        duration_counts[:, t % duration_counts.shape[1], ..., :n] += flow * ~last
        last_counts[..., :n] += flow * last
        if t > 0:
            flow = entered[:, t, ..., None] * shares(arcs.arrivals(leave[:, t - 1]), best)
            left[:, t - 1].index_add_(-1, arcs.sources.flatten(), flow.flatten(-2))
            by_target += flow
    arc_counts += band.by_source(by_target) if banded else by_target.flip(-1).mT
