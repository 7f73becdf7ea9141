"""Drawing state paths from the forward variable."""

import torch
from torch import Tensor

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
    """Paths ``(B, T)`` drawn backwards from log alphas ``(B, T, S)`` and a dense ``log_trans``.

    Each frame draws a predecessor for every state. Composing those maps by doubling takes a
    logarithmic number of steps, where following one path would take a step a frame.
    """
    n_batch, n_frames, n_states = log_alpha.shape
    device = log_alpha.device
    uniform = torch.rand(n_batch, n_frames, generator=generator, device=device).double()
    rows = torch.arange(n_batch, device=device)
    state = _draw(log_alpha[rows, lengths - 1] + log_end, uniform[:, -1])
    paths = state[:, None].repeat(1, n_frames)
    size = max(1, _CHUNK_ELEMENTS // (n_batch * n_states**2))
    for stop in range(n_frames - 1, 0, -size):
        start = max(0, stop - size)
        arrivals = log_alpha[:, start:stop, None, :] + log_trans.mT
        maps = _draw(arrivals, uniform[:, start:stop, None])  # State at t + 1 -> state at t.
        waiting = torch.arange(start, stop, device=device) >= lengths[:, None] - 1
        maps = torch.where(waiting[..., None], torch.arange(n_states, device=device), maps)
        span = 1
        while span < stop - start:
            maps[:, :-span] = maps[:, :-span].gather(-1, maps[:, span:])
            span *= 2
        paths[:, start:stop] = maps[rows, :, paths[:, stop].clone()]
    return paths
