"""Drawing state paths, or tracing the best ones, from the forward variable."""

import torch
from torch import Tensor

from hmmtorch.devices import wide
from hmmtorch.kernels.arcs import Incoming
from hmmtorch.kernels.backends import call


def draw(log_weights: Tensor, uniform: Tensor) -> Tensor:
    """Sample an index along the last axis, by inverting the CDF at ``uniform``."""
    cumulative = log_weights.softmax(-1).nan_to_num().cumsum(-1)
    passed = (cumulative <= uniform[..., None] * cumulative[..., -1:]).sum(-1)
    return passed.clamp(max=log_weights.shape[-1] - 1)


def walk_back(
    rows: Tensor, arcs: Incoming, lasts: Tensor, lengths: Tensor, uniform: Tensor | None
) -> Tensor:
    """Paths ``(B, n, T)`` that end in the nodes ``lasts`` ``(B, n)``, which also pad them.

    Args:
        rows: The forward variable ``(B, T, N)``, or ``(B, 1, N)`` if it is alike at every frame.
        arcs: With no junctions.
        uniform: ``(B, n, T)``, to draw each predecessor by. With None, the best is taken.
    """
    best, uniform = uniform is None, rows[:, None, :, 0] if uniform is None else uniform
    paths = lasts[..., None].repeat(1, 1, uniform.shape[2])
    call("sampling", "walk_back", rows, arcs, uniform, lengths, best, paths)
    return paths


def sample_segments(
    tables: Tensor,
    log_trans: Tensor,
    log_durations: Tensor,
    log_last: Tensor,
    lengths: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """Paths ``(B, T)`` drawn backwards, a segment at a time, from the ``tables`` ``(2, B, T, S)``
    of a semi-Markov forward pass with no emissions. The graph has a leading axis ``B``."""
    (enter, leave), device = tables, tables.device
    rows, times = (torch.arange(size, device=device) for size in enter.shape[:2])
    back = torch.arange(log_last.shape[-1], device=device)
    paths, end = lengths.new_zeros(enter.shape[:2]), lengths - 1
    onward, weights = torch.zeros_like(enter[:, 0]), log_last
    while (end >= 0).any():
        uniform = wide(torch.rand(2, len(rows), generator=generator, device=device))
        state = draw(leave[rows, end.clamp(min=0)] + onward, uniform[0])
        starts = end[:, None] - back
        ways = enter[rows[:, None], starts.clamp(min=0), state[:, None]] + weights[rows, state]
        start = end - draw(ways.where(starts >= 0, -torch.inf), uniform[1])
        paths = torch.where(
            (times >= start[:, None]) & (times <= end[:, None]), state[:, None], paths
        )
        end, onward, weights = start - 1, log_trans[rows, :, state], log_durations
    return paths
