"""Von Mises emissions."""

import math
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.special import i0e, i1e

from hmmtorch.devices import wide
from hmmtorch.emissions.base import Future
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.emissions.univariate.base import Univariate, linked, log_largest

_END = math.pi - 1e-6


def _wrapped(angles: Tensor) -> Tensor:
    return angles.where(angles.abs() <= math.pi, (angles + math.pi) % math.tau - math.pi)


def _resultant(concentrations: Tensor) -> Tensor:
    """The expected cosine of the angle from the mean."""
    return i1e(concentrations) / i0e(concentrations)


class VonMises(Univariate):
    """Independent angles in radians, such as turns. Samples and means are from -pi to pi.

    Args:
        n_states, n_features: The number of states, and of angles per frame.

    Example:
        >>> import torch, hmmtorch as ht
        >>> emissions = ht.VonMises.from_parameters([[0.0], [3.1]], concentrations=[[4.0], [4.0]])
        >>> emissions(torch.tensor([[[0.2], [-3.0]]])).argmax(-1)
        tensor([[0, 1]])
    """

    parameter_groups: ClassVar = {"location": "means", "log_concentrations": "covariances"}
    log_concentrations: nn.Parameter
    _support = "an angle in radians, from -2 pi to 2 pi"
    means = linked("location", _wrapped, _wrapped, "finite", "The mean directions")
    concentrations = linked("log_concentrations", torch.log, torch.exp, "above 0", "Concentrations")

    @classmethod
    def from_parameters(cls, means: Any, concentrations: Any) -> Self:
        """A float64 module from ``means`` and ``concentrations``, both ``(states, features)``."""
        return cls._with_values(means=means, concentrations=concentrations)

    def _terms(self, x: Tensor) -> list[Tensor]:
        return [x.cos(), x.sin()]

    def _natural(self) -> list[Tensor]:
        kappa, mean = wide(self.log_concentrations).exp(), wide(self.location)
        return [-(math.tau * i0e(kappa)).log() - kappa, kappa * mean.cos(), kappa * mean.sin()]

    def _estimate(self, averages: list[Tensor], statistics: Statistics) -> None:
        (cos, sin), count = averages, statistics["count"]
        self._set(self.location, sin.atan2(cos), count > 1e-30)
        mean = wide(self.location)
        length = (cos * mean.cos() + sin * mean.sin()).clamp(1e-6, 1 - 1e-7)
        kappa = length * (2 - length.square()) / (1 - length.square())  # Banerjee and others, 2005.
        for _ in range(3):
            ratio = _resultant(kappa)
            better = kappa - (ratio - length) / (1 - ratio.square() - ratio / kappa)
            kappa = better.where(kappa < 500, 0.5 / (1 - length) + 0.25)
        self._set(self.log_concentrations, kappa.log().clamp(max=log_largest(count)), count > 1.5)

    def _outside(self, x: Tensor) -> Tensor:
        return x.abs() > math.tau + 0.01

    def _distribution(self, stats: Any, *parameters: Any) -> Any:
        return stats.vonmises(np.exp(parameters[1]), loc=parameters[0])

    def marginal_cdf(self, frames: Tensor) -> Tensor:
        # SciPy's CDF rises by 1 in every turn, so subtract its value at -pi.
        start = super().marginal_cdf(torch.full_like(frames[:1, :1], -math.pi))
        angles = _wrapped(frames)  # Both signs of pi, even in float32, are the end of the turn.
        return super().marginal_cdf(angles.where(~(angles.abs() > _END), math.pi)) - start

    def angle_columns(self) -> list[int]:
        return [*range(self.n_features)]

    def means_by_state(self) -> Tensor:
        return self.means

    def forecast_means(self, frames: Tensor, future: Future) -> Tensor:
        lengths, probs = _resultant(self.concentrations), future.state_probs
        return (probs @ (lengths * self.means.sin())).atan2(probs @ (lengths * self.means.cos()))
