"""The layouts of a left-to-right transition band.

A band is ``(..., states, width)``. Entry ``[i, k]`` is the arc from state ``i`` to ``i + k``.
"""

import math

import torch
from torch import Tensor


def neighbours(n_states: int, width: int, device: torch.device, *, sign: int) -> Tensor:
    """``state + sign * k``, as ``(states, width)``. Some entries lie outside the graph."""
    states = torch.arange(n_states, device=device)
    return states[:, None] + sign * torch.arange(width, device=device)


def _shift(band: Tensor, sign: int, fill: float) -> Tensor:
    n_states, width = band.shape[-2:]
    rows = neighbours(n_states, width, band.device, sign=sign)
    shifted = band.gather(-2, rows.clamp(0, n_states - 1).expand_as(band))
    return shifted.masked_fill((rows < 0) | (rows >= n_states), fill)


def by_target(band: Tensor) -> Tensor:
    """Index log weights by the state entered: ``[j, k]`` is the arc from ``j - k`` to ``j``."""
    return _shift(band, -1, -math.inf)


def by_source(counts: Tensor) -> Tensor:
    """Undo :func:`by_target`, for counts."""
    return _shift(counts, 1, 0.0)


def to_dense(band: Tensor, fill: float) -> Tensor:
    """The ``(..., states, states)`` matrix of a band, with ``fill`` outside it."""
    n_states, width = band.shape[-2:]
    jumps = -neighbours(n_states, n_states, band.device, sign=-1)
    dense = band.gather(-1, jumps.clamp(0, width - 1).expand(*band.shape[:-1], n_states))
    return dense.masked_fill((jumps < 0) | (jumps >= width), fill)


def from_dense(dense: Tensor, width: int, fill: float) -> Tensor:
    """The first ``width`` upper diagonals of a matrix, with ``fill`` past the last state."""
    n_states = dense.shape[-1]
    targets = neighbours(n_states, width, dense.device, sign=1)
    band = dense.gather(-1, targets.clamp(max=n_states - 1).expand(*dense.shape[:-1], width))
    return band.masked_fill(targets >= n_states, fill)
