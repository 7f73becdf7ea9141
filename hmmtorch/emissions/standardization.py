"""The centre and scale with which modules standardise their features."""

import math

import torch
from torch import Tensor

from hmmtorch.devices import wide

_TAIL = 0.02  # The fraction of the frames, on each side, that may be outliers.
_FARTHEST = 1e6  # Standard deviations. Further out, sums of squares would lose the other frames.
_REACH = 10  # An outlier is this many times the range of the rest away from them.


def without_outliers(frames: Tensor) -> Tensor:
    """Frames ``(N, D)`` in float64, with any gross outlier moved to the edge of the rest.

    For Gaussian data that is a value past 40 standard deviations, so clean data is unchanged.
    """
    x, n_tail = wide(frames), math.ceil(_TAIL * len(frames))
    if len(x) < 10 * n_tail or not n_tail:
        return x
    low, high = (x.topk(n_tail + 1, 0, largest=side).values[-1] for side in (False, True))
    edge = x.clamp(low, high)
    return edge.where(((x - edge).abs() > _REACH * (high - low)) & (high > low), x)


def robust_moments(frames: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of frames ``(N, D)``, with any gross outliers clipped."""
    variance, mean = torch.var_mean(without_outliers(frames), 0, correction=0)
    return mean, variance.maximum(((wide(frames) - mean).abs().amax(0) / _FARTHEST).square())


def deviations(mean: Tensor, variance: Tensor) -> Tensor:
    """Each feature's standard deviation, or 1 if the feature is constant."""
    std = variance.sqrt()
    return torch.where(std > (1e-12 * mean.abs()).clamp(min=1e-30), std, 1.0)


def units_of(frames: Tensor) -> tuple[Tensor, Tensor]:
    """The float64 centre and scale of frames ``(N, D)``, with any gross outliers clipped."""
    mean, variance = robust_moments(frames)
    return mean, deviations(mean, variance)
