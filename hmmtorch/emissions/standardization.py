"""The centre and scale with which modules standardise their features."""

import torch
from torch import Tensor

from hmmtorch.devices import wide


def deviations(mean: Tensor, variance: Tensor) -> Tensor:
    """Each feature's standard deviation, or 1 if the feature is constant."""
    std = variance.sqrt()
    return torch.where(std > (1e-12 * mean.abs()).clamp(min=1e-30), std, 1.0)


def units_of(frames: Tensor) -> tuple[Tensor, Tensor]:
    """The float64 centre and scale of frames ``(N, D)``."""
    variance, mean = torch.var_mean(wide(frames), 0, correction=0)
    return mean, deviations(mean, variance)
