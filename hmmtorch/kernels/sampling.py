"""Drawing state paths from the forward variable."""

import torch
from torch import Tensor

from hmmtorch.kernels.backends import backend_name, call

_CHUNK_ELEMENTS = 1 << 22


def _draw(log_weights: Tensor, uniform: Tensor) -> Tensor:
    """The index at which the cumulative probability along the last axis passes ``uniform``."""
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
    uniform = torch.rand(n_batch, n_frames, generator=generator, device=device).double()
    rows = torch.arange(n_batch, device=device)
    state = _draw(log_alpha[rows, lengths - 1] + log_end, uniform[:, -1])
    paths = state[:, None].repeat(1, n_frames)
    if backend_name(device) == "numba":
        call("sampling", "walk_back", log_alpha, log_trans, uniform, lengths, paths)
    else:
        _walk_by_doubling(log_alpha, log_trans, uniform, lengths, paths)
    return paths


def _walk_by_doubling(
    log_alpha: Tensor, log_trans: Tensor, uniform: Tensor, lengths: Tensor, paths: Tensor
) -> None:
    """Each frame draws a predecessor for every state, which is ``S`` times the arithmetic. But
    composing those maps takes a logarithmic number of steps, and not a step a frame."""
    (n_batch, n_frames, n_states), device = log_alpha.shape, log_alpha.device
    rows = torch.arange(n_batch, device=device)
    size = max(1, _CHUNK_ELEMENTS // (n_batch * n_states**2))
    for stop in range(n_frames - 1, 0, -size):
        start = max(0, stop - size)
        arrivals = log_alpha[:, start:stop, None, :] + log_trans.mT[:, None]
        maps = _draw(arrivals, uniform[:, start:stop, None])  # State at t + 1 -> state at t.
        waiting = torch.arange(start, stop, device=device) >= lengths[:, None] - 1
        maps = torch.where(waiting[..., None], torch.arange(n_states, device=device), maps)
        span = 1
        while span < stop - start:
            maps[:, :-span] = maps[:, :-span].gather(-1, maps[:, span:])
            span *= 2
        paths[:, start:stop] = maps[rows, :, paths[:, stop].clone()]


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
        uniform = torch.rand(2, len(rows), generator=generator, device=device).double()
        state = _draw(leave[rows, end.clamp(min=0)] + onward, uniform[0])
        starts = end[:, None] - back
        ways = enter[rows[:, None], starts.clamp(min=0), state[:, None]] + weights[rows, state]
        start = end - _draw(ways.where(starts >= 0, -torch.inf), uniform[1])
        paths = torch.where(
            (times >= start[:, None]) & (times <= end[:, None]), state[:, None], paths
        )
        end, onward, weights = start - 1, log_trans[rows, :, state], log_durations
    return paths
