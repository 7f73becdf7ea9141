"""Negative binomial emissions."""

from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.devices import compute_dtype, wide
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.emissions.univariate.base import Univariate, linked, log_largest

# The shape has no sufficient statistic. So the E-step scores these changes to its logarithm, and
# the M-step takes the best.
_STEPS = 0.0, 0.002, -0.002, 0.012, -0.012, 0.07, -0.07, 0.35, -0.35, 1.5, -1.5


def _natural(log_mean: Tensor, log_shape: Tensor) -> list[Tensor]:
    log_total = log_mean.logaddexp(log_shape)
    return [log_shape.exp() * (log_shape - log_total), log_mean - log_total]


def _log_rising(frames: Tensor, log_shape: Tensor) -> Tensor:
    """``log(Gamma(x + shape) / Gamma(shape))``, ``(B, T, S, D)``. It is 0 for a missing count."""
    counts = wide(frames).nan_to_num(0.0)[..., None, :]
    return (counts + log_shape.exp()).lgamma() - log_shape.exp().lgamma()


class NegativeBinomial(Univariate):
    """Independent overdispersed counts, with variance ``mean + mean ** 2 / shape``.

    Args:
        n_states, n_features: The number of states, and of counts per frame.

    Example:
        >>> import torch, hmmtorch as ht
        >>> emissions = ht.NegativeBinomial.from_parameters([[1.0], [20.0]], shapes=[[2.0], [2.0]])
        >>> emissions(torch.tensor([[[0], [55]]])).argmax(-1)
        tensor([[0, 1]])
    """

    parameter_groups: ClassVar = {"location": "means", "log_shapes": "covariances"}
    log_shapes: nn.Parameter
    _support, _discrete = "a count (a non-negative integer)", True
    means = linked("location", torch.log, torch.exp, "above 0", "The mean counts")
    shapes = linked("log_shapes", torch.log, torch.exp, "above 0", "The shapes")

    @classmethod
    def from_parameters(cls, means: Any, shapes: Any) -> Self:
        """A float64 module from ``means`` and ``shapes``, both ``(n_states, n_features)``."""
        return cls._with_values(means=means, shapes=shapes)

    def _terms(self, x: Tensor) -> list[Tensor]:
        return [x]

    def _natural(self) -> list[Tensor]:
        return _natural(wide(self.location), wide(self.log_shapes))

    def forward(self, frames: Tensor) -> Tensor:
        linear = self._observed_terms(frames) @ torch.cat(self._natural(), 1).T
        factorials = (wide(frames).nan_to_num(0.0) + 1).lgamma().sum(-1, keepdim=True)
        scores = linear + _log_rising(frames, wide(self.log_shapes)).sum(-1) - factorials
        return scores.to(compute_dtype(self.location))

    @torch.no_grad()
    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        weights = occupancy[..., None]
        rising = [(_log_rising(frames, x) * weights).sum((0, 1)) for x in self._candidates()]
        return Statistics(super().accumulate(frames, occupancy), rising=torch.stack(rising, 1))

    def _candidates(self) -> list[Tensor]:
        now, reach = wide(self.log_shapes), log_largest(self.location)
        return [(now + step).clamp(now.clamp(max=-reach), now.clamp(min=reach)) for step in _STEPS]

    def _estimate(self, averages: list[Tensor], statistics: Statistics) -> None:
        (mean,), count = averages, statistics["count"]
        log_mean = mean.log().maximum(self.location.clamp(max=-14))
        self._set(self.location, log_mean, count > 1e-30)
        tried = torch.stack(self._candidates(), 1)
        constant, factor = _natural(wide(self.location)[:, None], tried)
        fits = statistics["rising"] / count[:, None] + constant + factor * mean[:, None]
        self._set(self.log_shapes, tried.gather(1, fits.argmax(1, keepdim=True))[:, 0], count > 1.5)

    def _outside(self, x: Tensor) -> Tensor:
        return (x < 0) | (wide(x) != wide(x).round())

    def _distribution(self, stats: Any, *parameters: Any) -> Any:
        log_mean, log_shape = parameters
        return stats.nbinom(np.exp(log_shape), stats.logistic.cdf(log_shape - log_mean))

    def means_by_state(self) -> Tensor:
        return self.means
