"""Gamma emissions."""

from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.devices import wide
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.emissions.univariate.base import Univariate, linked, log_largest


class Gamma(Univariate):
    """Independent gamma features, such as step lengths, with variance ``mean ** 2 / shape``.

    Args:
        n_states, n_features: The number of states, and of features per frame.

    Example:
        >>> import torch, hmmtorch as ht
        >>> emissions = ht.Gamma.from_parameters(means=[[0.2], [3.0]], shapes=[[1.0], [4.0]])
        >>> emissions(torch.tensor([[[0.1], [2.5]]])).argmax(-1)
        tensor([[0, 1]])
    """

    parameter_groups: ClassVar = {"location": "means", "log_shapes": "covariances"}
    log_shapes: nn.Parameter
    _support = "above 0, as Gamma needs. For zeros, wrap it in ZeroInflated"
    means = linked("location", torch.log, torch.exp, "above 0", "The means")
    shapes = linked("log_shapes", torch.log, torch.exp, "above 0", "The shapes")

    @classmethod
    def from_parameters(cls, means: Any, shapes: Any) -> Self:
        """A float64 module from ``means`` and ``shapes``, both ``(n_states, n_features)``."""
        return cls._with_values(means=means, shapes=shapes)

    def _terms(self, x: Tensor) -> list[Tensor]:
        return [x, x.log()]

    def _natural(self) -> list[Tensor]:
        shape, log_rate = wide(self.log_shapes).exp(), wide(self.log_shapes) - self.location
        return [shape * log_rate - shape.lgamma(), -log_rate.exp(), shape - 1]

    def _estimate(self, averages: list[Tensor], statistics: Statistics) -> None:
        (mean, mean_log), count = averages, statistics["count"]
        self._set(self.location, mean.log(), count > 1e-30)
        # Solve log(shape) - digamma(shape) = gap, by Newton's method on 1 / shape (Minka, 2002).
        gap = (self.location - mean_log + mean / wide(self.location).exp() - 1).clamp(min=1e-7)
        shape = (3 - gap + ((gap - 3).square() + 24 * gap).sqrt()) / (12 * gap)
        for _ in range(3):
            slope = shape * (1 - shape * shape.polygamma(1))
            better = 1 / (1 / shape + (shape.log() - shape.digamma() - gap) / slope)
            shape = better.where(shape < 1e3, shape)  # Above that, the start is the more exact.
        self._set(self.log_shapes, shape.log().clamp(max=log_largest(count)), count > 1.5)

    def _outside(self, x: Tensor) -> Tensor:
        return x <= 0

    def _distribution(self, stats: Any, *parameters: Any) -> Any:
        log_mean, log_shape = parameters
        return stats.gamma(np.exp(log_shape), scale=np.exp(log_mean - log_shape))

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        drawn = super().sample(states, generator)
        return drawn.clamp(min=torch.finfo(drawn.dtype).tiny)

    def means_by_state(self) -> Tensor:
        return self.means
