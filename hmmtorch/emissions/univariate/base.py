"""The base of emissions whose features are independent, and each from the same family."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.devices import compute_dtype, to_device, wide, widest_dtype
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.kmeans import best_partition, softened
from hmmtorch.emissions.probabilities import as_float64, check_values
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_count


def log_largest(like: Tensor) -> float:
    """The cap on a log shape or concentration, which constant data would make infinite. Above the
    cap, the terms of a density would cancel beyond the device's precision."""
    return 14.0 if widest_dtype(like.device) == torch.float64 else 6.0


def linked(parameter: str, link: Callable[..., Tensor], inverse: Any, domain: str, doc: str) -> Any:
    """A property that is the ``inverse`` link of a parameter, and can be set within ``domain``."""

    def get(self: Any) -> Tensor:
        free = getattr(self, parameter)
        return inverse(free.to(compute_dtype(free)))

    def set_(self: Any, values: Any) -> None:
        name = next(x for x in dir(type(self)) if getattr(type(self), x) is attribute)
        given = check_values(name, values, getattr(self, parameter), axis=1)
        if (wrong := ~link(given).isfinite()).any():
            raise InputError(f"{name} must be {domain}, not {given[wrong][0]:g}.")
        getattr(self, parameter).detach().copy_(link(given))
        self.initialized = self.initialized or parameter == "location"

    attribute = property(get, set_, doc=f"{doc}, ``(total_states, n_features)``.")
    return attribute


class Univariate(Emission):
    """Independent features from one exponential family. A log density is the dot product of terms
    of the value with natural parameters. The first term is 1, so a missing feature drops out."""

    n_features: int
    location: nn.Parameter
    _support: ClassVar[str]

    def __init__(self, n_states: int, n_features: int = 1) -> None:
        super().__init__(n_states, check_count("n_features", n_features))
        for name in self.parameter_groups:
            self.register_parameter(name, nn.Parameter(torch.randn(n_states, n_features)))

    @classmethod
    def _with_values(cls, **values: Any) -> Any:
        name, first = next(iter(values.items()))
        if len(shape := as_float64(first).shape) not in (1, 2):
            raise InputError(f"{name} must be (n_states, n_features), not {tuple(shape)}.")
        emission = cls(*shape).double()
        for name, value in values.items():
            setattr(emission, name, value)
        return emission

    @abstractmethod
    def _terms(self, x: Tensor) -> list[Tensor]:
        """The sufficient statistics of ``x``, without the constant first term."""

    @abstractmethod
    def _natural(self) -> list[Tensor]:
        """The natural parameter ``(S, D)`` of each term, including the constant one."""

    @abstractmethod
    def _estimate(self, averages: list[Tensor], statistics: Statistics) -> None:
        """The M-step, from each term's average ``(S, D)``, by calls of :meth:`_set`."""

    @abstractmethod
    def _distribution(self, stats: Any, *parameters: Any) -> Any:
        """The distribution from ``scipy.stats``, given the module's parameters as arrays."""

    @abstractmethod
    def _outside(self, x: Tensor) -> Tensor:
        """Which values are not in the ``_support``."""

    def forward(self, frames: Tensor) -> Tensor:
        scores = self._observed_terms(frames) @ torch.cat(self._natural(), 1).T
        return scores.to(compute_dtype(self.location))

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        sums = wide(occupancy.flatten(0, 1)).T @ self._observed_terms(frames).flatten(0, 1)
        return Statistics(sums=sums.unflatten(1, (-1, self.n_features)))

    def score_observed(self, frames: Tensor) -> Tensor:
        return self(frames)

    def accumulate_observed(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return self.accumulate(frames, occupancy)

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        count, *sums = statistics["sums"].unbind(1)
        self._estimate([x / count for x in sums], Statistics(statistics, count=count))

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        if (fault := super().find_faults(frames)) or not (wrong := self._outside(frames)).any():
            return fault
        return wrong.any(-1), f"{float(frames[wrong][0]):g} is not {self._support}."

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        ones = self.location.new_ones(1, len(frames), self.total_states)
        for parameter in self.parameters():
            parameter.zero_()
        self.update(self.accumulate(frames[None], ones))

    def partition(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        points = torch.cat(self._terms(wide(frames)), 1)
        return softened(best_partition(points, self.n_states, generator))

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        seed = int(torch.randint(1 << 62, (), generator=generator, device=states.device))
        size = len(states), self.n_features
        drawn = torch.from_numpy(self._scipy_at(states).rvs(size, np.random.default_rng(seed)))
        dtype = torch.int64 if self._discrete else compute_dtype(self.location)
        return to_device(drawn, states.device).to(dtype)

    def marginal_cdf(self, frames: Tensor) -> Tensor:
        below = self._scipy_at(slice(None)).cdf(frames.numpy(force=True)[..., None, :])
        return to_device(torch.from_numpy(below), frames.device)

    def _scipy_at(self, states: Any) -> Any:
        from scipy import stats

        parts = (getattr(self, x)[states] for x in self.parameter_groups)
        return self._distribution(stats, *(wide(x).numpy(force=True) for x in parts))

    def _observed_terms(self, frames: Tensor) -> Tensor:
        x, seen = wide(frames).nan_to_num(1.0), wide(~frames.isnan())
        return torch.cat([seen, *(term * seen for term in self._terms(x))], -1)

    def _set(self, parameter: Tensor, values: Tensor, enough: Tensor) -> None:
        """Update ``parameter`` where ``enough``, unless it is frozen. Later estimates use it."""
        if parameter.requires_grad:
            parameter.copy_(values.where(enough, parameter))
