"""The template search in plain torch. Shapes are in ``kernels.chaining``."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.kernels.chaining import Chain


def _later(values: Tensor, frames: int) -> Tensor:
    return pad(values, (frames, 0), value=-math.inf)[..., : values.shape[-1]]


def _segments(densities: Tensor, chain: Chain, start: int) -> Tensor:
    """Each template's score of each duration from ``start``, ``(K, D)``."""
    longest = chain.log_durations.shape[1]
    local = densities[:, start : start + longest][chain.rows]
    frames = torch.arange(1, longest + 1, device=densities.device)
    row, scores = local[:, 0].where(frames == 1, -math.inf), local[:, 0].cumsum(1)
    moved = torch.full_like(row, -math.inf)  # Best paths whose last step was (1, 1).
    for u in range(1, chain.rows.shape[1]):
        ways = _later(row, 1).maximum(_later(row, 2)).maximum(moved) + local[:, u]
        moved, row = _later(row, 1) + local[:, u], ways
        scores = (row * (frames.to(row.dtype) / (u + 1))).where(
            (chain.sizes == u + 1)[:, None], scores
        )
    return scores + chain.log_durations


def extend(densities: Tensor, chain: Chain, beam: float, arrivals: Tensor, choices: Tensor) -> None:
    longest = chain.log_durations.shape[1]
    targets = chain.targets.expand(longest, -1)
    codes = torch.arange(targets.numel(), device=targets.device).view(-1, longest).T
    for start in range(len(arrivals) - longest):
        here, ahead = arrivals[start], slice(start + 1, start + 1 + longest)
        ready = here.where(here >= here.amax() - beam, -math.inf)[chain.sources] + chain.log_weights
        offers = ready + _segments(densities, chain, start)[chain.templates].T
        best = arrivals[ahead].scatter_reduce(1, targets, offers, "amax")
        winners = codes.where(offers == best.gather(1, targets), codes.numel())
        first = choices[ahead].scatter_reduce(1, targets, winners, "amin", include_self=False)
        choices[ahead] = first.where(best > arrivals[ahead], choices[ahead])
        arrivals[ahead] = best
