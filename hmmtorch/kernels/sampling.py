"""Drawing state paths from the forward variable."""

import torch
from torch import Tensor

from hmmtorch.devices import wide
from hmmtorch.kernels.backends import call


def draw(log_weights: Tensor, uniform: Tensor) -> Tensor:
    """Sample an index along the last axis, by inverting the CDF at ``uniform``."""
    cumulative = log_weights.softmax(-1).nan_to_num().cumsum(-1)
    passed = (cumulative <= uniform[..., None] * cumulative[..., -1:]).sum(-1)
    return passed.clamp(max=log_weights.shape[-1] - 1)


def sample_paths(
    log_alpha: Tensor,
    log_trans: Tensor,
    log_end: Tensor,
    lengths: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """Paths ``(B, T)`` drawn backwards from log alphas ``(B, T, S)`` and arcs ``(B, S, S)``."""
    (n_batch, n_frames, _), device = log_alpha.shape, log_alpha.device
    uniform = wide(torch.rand(n_batch, n_frames, generator=generator, device=device))
    rows = torch.arange(n_batch, device=device)
    state = draw(log_alpha[rows, lengths - 1] + log_end, uniform[:, -1])
    paths = state[:, None].repeat(1, n_frames)
    call("sampling", "walk_back", log_alpha, log_trans, uniform, lengths, paths)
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
