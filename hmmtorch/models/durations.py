"""State duration distributions for semi-Markov models (Juang and Rabiner, section 4.3)."""

import math
from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hmmtorch import limits
from hmmtorch.component import Component
from hmmtorch.devices import clamp_positive, compute_dtype, wide, widest_dtype
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.emissions.stacking import combine
from hmmtorch.errors import check_count

_FLOOR = 1e-6
_NEWTON_STEPS = 20


class Durations(Component, ABC):
    """A distribution over ``min_duration`` to ``max_duration`` frames for each state.

    It is initially uniform. Tensors have the leading axes ``(models, states)``. If ``censored``,
    the last segment is right-censored: the sequence may end before the segment does.
    """

    def __init__(self, n_states: int, min_duration: int, max_duration: int, censored: bool) -> None:
        super().__init__()
        self.n_states, self.censored = n_states, censored
        self.min_duration = check_count("min_duration", min_duration)
        self.max_duration = check_count("max_duration", max_duration, minimum=min_duration)
        limits.check_limit("max_duration", max_duration, limits.DURATION, "Reduce it.")
        self._create(1, n_states, max_duration - min_duration + 1)

    @abstractmethod
    def _create(self, *shape: int) -> None:
        """Make the parameters, for distributions of this shape."""

    @abstractmethod
    def _log_probs(self) -> Tensor:
        """The log probabilities of ``min_duration`` to ``max_duration`` frames. All are finite."""

    @abstractmethod
    def update(self, whole: Tensor, last: Tensor) -> None:
        """The M-step. A state with no counts is left unchanged.

        Args:
            whole: Expected counts of each duration, ``(models, S, max_duration)``, without the
                last segment of each sequence.
            last: The same for those last segments.
        """

    def forward(self) -> tuple[Tensor, Tensor]:
        """The ``log_durations`` and ``log_last`` of ``functional.SemiMarkov``."""
        return self._tables(self._log_probs())

    def _tables(self, log_probs: Tensor) -> tuple[Tensor, Tensor]:
        shorter = self.min_duration - 1, 0
        whole = pad(log_probs, shorter, value=-math.inf)
        if not self.censored:
            return whole, whole
        return whole, pad(log_probs.flip(-1).logcumsumexp(-1).flip(-1), shorter)

    def _uncensored_counts(self, whole: Tensor, last: Tensor) -> Tensor:
        """The expected counts of uncensored durations, from ``min_duration`` on."""
        if self.censored:
            # A censored segment is shared among the durations that it might have had.
            log_probs, log_survival = (wide(part) for part in self())
            last = (log_probs + (last.log() - log_survival).logcumsumexp(-1)).exp()
        return (whole + last)[..., self.min_duration - 1 :]

    def select(self, model: int, n_states: int) -> Self:
        """A copy of one stacked model's distributions, truncated or padded to ``n_states``."""
        states = torch.arange(n_states).clamp(max=self.n_states - 1)
        one = combine([self], lambda parts: parts[0][model : model + 1, states])
        one.n_states = n_states
        return one

    def _support(self, like: Tensor) -> Tensor:
        first, last = self.min_duration, self.max_duration
        return torch.arange(first, last + 1, device=like.device, dtype=widest_dtype(like.device))


class HistogramDurations(Durations):
    """A free probability for each duration."""

    def _create(self, *shape: int) -> None:
        self.table = Probabilities(torch.ones(shape))

    def _log_probs(self) -> Tensor:
        return self.table()

    @torch.no_grad()
    def update(self, whole: Tensor, last: Tensor) -> None:
        self.table.update(self._uncensored_counts(whole, last), _FLOOR)


class _LogLinear(Durations):
    """An exponential family over the allowed durations. Its log likelihood is concave, so Newton's
    method finds the exact maximum."""

    @abstractmethod
    def _terms(self, x: Tensor) -> list[Tensor]:
        """The sufficient statistics of ``x``, the duration divided by ``max_duration``."""

    def _basis(self, like: Tensor) -> Tensor:
        return torch.stack(self._terms(self._support(like) / self.max_duration))

    def _create(self, *shape: int) -> None:
        self.coefficients = nn.Parameter(torch.zeros(*shape[:2], len(self._basis(torch.empty(0)))))

    def _log_probs(self) -> Tensor:
        theta = self.coefficients
        return (wide(theta) @ self._basis(theta)).log_softmax(-1).to(compute_dtype(theta))

    @torch.no_grad()
    def update(self, whole: Tensor, last: Tensor) -> None:
        def log_likelihood(theta: Tensor, weights: Tensor) -> Tensor:
            return (weights * (theta @ basis).log_softmax(-1)).sum(-1, keepdim=True)

        counts = self._uncensored_counts(whole, last)
        basis, before = self._basis(counts), wide(self.coefficients)
        # The floor keeps the maximum finite when every segment is equally long.
        frequencies = counts / clamp_positive(counts.sum(-1, keepdim=True))
        frequencies = (1 - _FLOOR) * frequencies + _FLOOR / counts.shape[-1]
        halvings = torch.arange(12, device=counts.device, dtype=counts.dtype)
        step_sizes = 0.5 ** halvings.view(-1, 1, 1, 1)
        ridge = 1e-14 * torch.eye(len(basis), device=counts.device, dtype=counts.dtype)
        theta = torch.zeros_like(before)
        for _ in range(_NEWTON_STEPS):
            probs = (theta @ basis).softmax(-1)
            centred = basis - (probs @ basis.T)[..., None]
            hessian = (centred * probs[..., None, :]) @ centred.mT + ridge
            step = torch.linalg.solve_ex(hessian, centred @ frequencies[..., None]).result[..., 0]
            trials = theta + step_sizes * step.nan_to_num(0.0, 0.0, 0.0)
            best = log_likelihood(trials, frequencies).argmax(0, keepdim=True)
            theta = trials.take_along_dim(best, 0)[0]
        improved = log_likelihood(theta, counts) > log_likelihood(before, counts)
        self.coefficients.copy_(theta.where(improved, before))


class GeometricDurations(_LogLinear):
    """The durations of a plain HMM."""

    def _terms(self, x: Tensor) -> list[Tensor]:
        return [x]


class GaussianDurations(_LogLinear):
    def _terms(self, x: Tensor) -> list[Tensor]:
        return [x, x.square()]


class GammaDurations(_LogLinear):
    def _terms(self, x: Tensor) -> list[Tensor]:
        return [x, x.log()]


class UniformDurations(Durations):
    """Equal probabilities over a range for each state, and a floor outside it."""

    bounds: Tensor
    _OUTSIDE = 1e-3  # Relative to inside. Far lower, and one stray segment would set the range.

    def _create(self, *shape: int) -> None:
        bounds = torch.tensor([self.min_duration, self.max_duration]).to(torch.get_default_dtype())
        self.register_buffer("bounds", bounds.repeat(*shape[:2], 1))

    def n_free_parameters(self) -> int:
        return self.bounds.numel()

    def _within(self, bounds: Tensor) -> Tensor:
        support = self._support(bounds)
        outside = (support < bounds[..., :1]) | (support > bounds[..., 1:])
        return (outside.to(compute_dtype(bounds)) * math.log(self._OUTSIDE)).log_softmax(-1)

    def _log_probs(self) -> Tensor:
        return self._within(self.bounds)

    def update(self, whole: Tensor, last: Tensor) -> None:
        # Try every range on the raw counts. Imputing censored durations would keep it wide.
        size = self.max_duration - self.min_duration + 1
        ranges = wide(torch.triu_indices(size, size, device=whole.device).T) + self.min_duration
        tables = torch.cat(self._tables(self._within(ranges)), -1).nan_to_num(neginf=0.0)
        counts = torch.cat([whole, last], -1)
        best = ranges[(counts @ tables.T).argmax(-1)]
        self.bounds.copy_(best.where(counts.sum(-1, keepdim=True) > 0, self.bounds))


DISTRIBUTIONS: dict[str, type[Durations]] = {
    "gamma": GammaDurations,
    "gaussian": GaussianDurations,
    "histogram": HistogramDurations,
    "uniform": UniformDurations,
    "geometric": GeometricDurations,
}
