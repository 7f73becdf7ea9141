"""Emissions whose frames are vectors of counts."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.devices import clamp_positive, compute_dtype, wide, widest_dtype
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.discrete.categorical import with_table
from hmmtorch.emissions.kmeans import best_partition, softened
from hmmtorch.emissions.probabilities import Probabilities, as_float64, check_values
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_count, check_number

_LOG_ZERO = -1e30  # Finite, so that 0 * log(0) is 0 and not NaN.


class _Counts(Emission):
    """Count emissions, scored in float64 since large counts cancel against their log factorials."""

    n_features: int
    _discrete = True

    def __init__(self, n_states: int, n_features: int) -> None:
        super().__init__(n_states, check_count("n_features", n_features))

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return Statistics(counts=wide(occupancy.flatten(0, 1)).T @ wide(frames.flatten(0, 1)))

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        if fault := super().find_faults(frames):
            return fault
        values = wide(frames)
        wrong = (values < 0) | (values != values.round())
        if not wrong.any():
            return None
        return wrong.any(-1), f"{values[wrong][0]:g} is not a count (a non-negative integer)."


class Poisson(_Counts):
    """Independent Poisson counts, with a rate per state and feature.

    Args:
        n_states, n_features: The number of states, and of counts per frame.
        rate_floor: The minimum rate in EM.

    Example:
        >>> import torch, hmmtorch as ht
        >>> emissions = ht.Poisson.from_parameters([[1.0], [10.0]])
        >>> emissions(torch.tensor([[[0], [2], [12]]])).argmax(-1)
        tensor([[0, 0, 1]])
    """

    def __init__(self, n_states: int, n_features: int = 1, *, rate_floor: float = 1e-6) -> None:
        super().__init__(n_states, n_features)
        self.rate_floor = check_number("rate_floor", rate_floor, positive=True)
        self.log_rates = nn.Parameter(torch.randn(n_states, n_features))

    @classmethod
    @torch.no_grad()
    def from_parameters(cls, rates: Any, **options: Any) -> Self:
        """A float64 module from ``rates`` ``(n_states, n_features)`` and constructor
        ``options``."""
        table = as_float64(rates)
        if table.ndim != 2:
            raise InputError(f"rates must be (n_states, n_features), not {tuple(table.shape)}.")
        emission = cls(*table.shape, **options).double()
        emission.rates = table
        return emission

    @property
    def rates(self) -> Tensor:
        """The mean counts per frame, ``(total_states, n_features)``."""
        return self.log_rates.exp()

    @rates.setter
    def rates(self, values: Any) -> None:
        rates = check_values("rates", values, self.log_rates, axis=1)
        if (rates < 0).any():
            raise InputError(f"rates must be finite and non-negative, not {rates.min():g}.")
        self.log_rates.detach().copy_(clamp_positive(rates).log())
        self.initialized = True

    def forward(self, frames: Tensor) -> Tensor:
        return self._scores(wide(frames), wide(self.log_rates).exp().sum(1))

    def score_observed(self, frames: Tensor) -> Tensor:
        expected = wide(~frames.isnan()) @ wide(self.log_rates).exp().T
        return self._scores(wide(frames).nan_to_num(0.0), expected)

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        # The "frames" statistic is each state's total occupancy where a feature is observed.
        mass = wide(occupancy.flatten(0, 1)).T @ wide((~frames.isnan()).flatten(0, 1))
        return Statistics(super().accumulate(frames.nan_to_num(0), occupancy), frames=mass)

    accumulate_observed = accumulate

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        # A floor above the present value could lower the likelihood.
        floor = self.log_rates.clamp(max=math.log(self.rate_floor))
        estimate = (statistics["counts"] / statistics["frames"]).log().maximum(floor)
        self.log_rates.copy_(estimate.where(statistics["frames"] > 0, self.log_rates))

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.poisson(self.rates[states], generator).long()

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        self.log_rates.copy_(wide(frames).mean(0).clamp(min=self.rate_floor).log())

    def partition(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        # The square root stabilises a Poisson count's variance.
        return softened(best_partition(wide(frames).sqrt(), self.n_states, generator))

    def marginal_cdf(self, frames: Tensor) -> Tensor:
        above = wide(frames)[..., None, :].floor() + 1
        return torch.special.gammaincc(above.clamp(min=1), wide(self.rates)) * (above > 0)

    def means_by_state(self) -> Tensor:
        return self.rates

    def _scores(self, counts: Tensor, expected: Tensor) -> Tensor:
        factorials = torch.lgamma(counts + 1).sum(-1, keepdim=True)
        scores = counts @ wide(self.log_rates).T - expected - factorials
        return scores.to(compute_dtype(self.log_rates))


class Multinomial(_Counts):
    """Multinomial counts: a frame holds how often each outcome occurred, in any number of trials.

    Args:
        n_states, n_features: The number of states, and of outcomes.
        n_trials: The trials per sampled frame. By default, the median of the first training data.
            Scoring uses each frame's actual total.
        probability_floor: The minimum probability of an outcome in EM.
    """

    def __init__(
        self,
        n_states: int,
        n_features: int,
        *,
        n_trials: int | None = None,
        probability_floor: float = 1e-6,
    ) -> None:
        super().__init__(n_states, n_features)
        self.n_trials = None if n_trials is None else check_count("n_trials", n_trials)
        self.probability_floor = check_number("probability_floor", probability_floor, maximum=1)
        self.table = Probabilities(torch.randn(n_states, n_features).exp())

    @classmethod
    def from_parameters(cls, probabilities: Any, **options: Any) -> Self:
        """A float64 module from ``probabilities`` ``(n_states, n_features)`` and constructor
        ``options``."""
        return with_table(cls, probabilities, options)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.initialized, self.n_trials or 0])

    def set_extra_state(self, state: Tensor) -> None:
        self.initialized, self.n_trials = bool(state[0]), int(state[1]) or None

    @property
    def probabilities(self) -> Tensor:
        """The outcome probabilities, ``(total_states, n_features)``."""
        return self.table().exp()

    @probabilities.setter
    def probabilities(self, values: Any) -> None:
        self.table.set("probabilities", values)
        self.initialized = True

    def forward(self, frames: Tensor) -> Tensor:
        # Normalised in float64, since every trial would repeat float32's rounding.
        counts, logs = wide(frames), self.table(widest_dtype(frames.device))
        log_coefficient = torch.lgamma(counts.sum(-1) + 1) - torch.lgamma(counts + 1).sum(-1)
        scores = counts @ logs.clamp(min=_LOG_ZERO).T + log_coefficient[..., None]
        return scores.where(scores > _LOG_ZERO / 2, -math.inf).to(compute_dtype(self.table.logits))

    def update(self, statistics: Statistics) -> None:
        self.table.update(statistics["counts"], self.probability_floor)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        # Draw each outcome in turn from a binomial over the remaining trials.
        probs = wide(self.probabilities[states])
        shares = (probs / probs.flip(1).cumsum(1).flip(1)).nan_to_num(0.0).clamp(max=1)
        left, columns = torch.full_like(probs[:, 0], self.n_trials or 1), []
        for share in shares.T:
            columns.append(torch.binomial(left, share.contiguous(), generator))
            left = left - columns[-1]
        return torch.stack(columns, 1).long()

    def reset(self, frames: Tensor) -> None:
        self.n_trials = self.n_trials or max(1, int(wide(frames).sum(1).median()))
        self.table.assign((wide(frames).sum(0) + 1).expand_as(self.table.logits))

    def partition(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        shares = wide(frames) / wide(frames).sum(1, keepdim=True).clamp(min=1)
        return softened(best_partition(shares.sqrt(), self.n_states, generator))

    def means_by_state(self) -> Tensor:
        return self.probabilities * (self.n_trials or 1)
