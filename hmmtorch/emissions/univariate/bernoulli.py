"""Bernoulli emissions."""

from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from hmmtorch.devices import wide
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.emissions.univariate.base import Univariate, linked

_FLOOR = 1e-6  # In EM, so that an outcome unseen in training does not make a sequence impossible.


def logit(probabilities: Tensor) -> Tensor:
    """The log odds, clamped to be finite at 0 and 1. NaN outside that range."""
    return probabilities.logit().clamp(-100, 100)


def estimated_logit(fraction: Tensor, current: Tensor) -> Tensor:
    """The floored logit. The floor never cuts off ``current``, or the likelihood could fall."""
    reach = float(np.log(1 / _FLOOR - 1))
    return fraction.clamp(0, 1).logit().clamp(current.clamp(max=-reach), current.clamp(min=reach))


class Bernoulli(Univariate):
    """Bernoulli emissions: independent features that are 0 or 1.

    Args:
        n_states, n_features: The number of states, and of features per frame.

    Example:
        >>> import torch, hmmtorch as ht
        >>> emissions = ht.Bernoulli.from_parameters([[0.1, 0.8], [0.9, 0.3]])
        >>> emissions(torch.tensor([[[0, 1], [1, 0]]])).argmax(-1)
        tensor([[0, 1]])
    """

    parameter_groups: ClassVar = {"location": "means"}
    _support, _discrete = "0 or 1", True
    probabilities = linked("location", logit, torch.sigmoid, "from 0 to 1", "Probabilities of 1")

    @classmethod
    def from_parameters(cls, probabilities: Any) -> Self:
        """A float64 module from ``probabilities`` of a 1, ``(n_states, n_features)``."""
        return cls._with_values(probabilities=probabilities)

    def _terms(self, x: Tensor) -> list[Tensor]:
        return [x]

    def _natural(self) -> list[Tensor]:
        return [logsigmoid(-wide(self.location)), wide(self.location)]

    def _estimate(self, averages: list[Tensor], statistics: Statistics) -> None:
        estimate = estimated_logit(averages[0], wide(self.location))
        self._set(self.location, estimate, statistics["count"] > 1e-30)

    def _outside(self, x: Tensor) -> Tensor:
        return (x != 0) & (x != 1)

    def _distribution(self, stats: Any, *parameters: Any) -> Any:
        return stats.bernoulli(stats.logistic.cdf(parameters[0]))

    def means_by_state(self) -> Tensor:
        return self.probabilities
