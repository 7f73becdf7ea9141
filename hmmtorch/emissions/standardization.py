"""The units in which a module holds its parameters."""

import torch
from torch import Tensor

from hmmtorch.devices import wide


def deviations(mean: Tensor, variance: Tensor) -> Tensor:
    """What to divide each feature by. A constant one has no scale of its own, and gets 1."""
    std = variance.sqrt()
    return torch.where(std > (1e-12 * mean.abs()).clamp(min=1e-30), std, 1.0)


def units_of(frames: Tensor) -> tuple[Tensor, Tensor]:
    """The float64 centre and scale of frames ``(N, D)``."""
    variance, mean = torch.var_mean(wide(frames), 0, correction=0)
    return mean, deviations(mean, variance)
