"""Drawing state paths by pointer doubling, in plain torch. Shapes are in ``kernels.sampling``."""

import torch
from torch import Tensor

from hmmtorch.kernels.sampling import draw

_CHUNK_ELEMENTS = 1 << 22


def walk_back(
    log_alpha: Tensor, log_trans: Tensor, uniform: Tensor, lengths: Tensor, paths: Tensor
) -> None:
    """Each frame draws a predecessor for every state, which is ``S`` times the arithmetic. But
    composing those maps takes a logarithmic number of steps, instead of one step per frame."""
    (n_batch, n_frames, n_states), device = log_alpha.shape, log_alpha.device
    rows = torch.arange(n_batch, device=device)
    size = max(1, _CHUNK_ELEMENTS // (n_batch * n_states**2))
    for stop in range(n_frames - 1, 0, -size):
        start = max(0, stop - size)
        arrivals = log_alpha[:, start:stop, None, :] + log_trans.mT[:, None]
        maps = draw(arrivals, uniform[:, start:stop, None])  # State at t + 1 -> state at t.
        waiting = torch.arange(start, stop, device=device) >= lengths[:, None] - 1
        maps = torch.where(waiting[..., None], torch.arange(n_states, device=device), maps)
        span = 1
        while span < stop - start:
            maps[:, :-span] = maps[:, :-span].gather(-1, maps[:, span:])
            span *= 2
        paths[:, start:stop] = maps[rows, :, paths[:, stop].clone()]
