"""The units in which a module holds its parameters."""

import torch
from torch import Tensor


def deviations(mean: Tensor, variance: Tensor) -> Tensor:
    """What to divide each feature by. A constant one has no scale of its own, and gets 1."""
    std = variance.sqrt()
    return torch.where(std > (1e-12 * mean.abs()).clamp(min=1e-30), std, 1.0)
