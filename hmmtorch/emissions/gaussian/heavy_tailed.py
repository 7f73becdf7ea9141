"""Mixtures of elliptical densities with heavier tails than a Gaussian's (Juang and Rabiner, 3.2).

Each is a Gaussian scale mixture: its precision has a latent random multiplier. EM is as for a
Gaussian, with every frame also weighted by the expected multiplier (Liporace's re-estimation).
"""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from hmmtorch.devices import to_device, widest_dtype
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.gaussian.mixture import GaussianMixture
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_number
from hmmtorch.kernels import mixture


class _Elliptical(GaussianMixture):
    """A density that depends only on the squared Mahalanobis distance."""

    @abstractmethod
    def _log_density(self, squares: Tensor) -> Tensor:
        """The log density at squared distances ``squares``, for an identity covariance."""

    @abstractmethod
    def _precision(self, squares: Tensor) -> Tensor:
        """The expected precision multiplier at squared distances ``squares``."""

    def forward(self, frames: Tensor) -> Tensor:
        return self._components(frames, None)[0].logsumexp(-1)

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        return self._components(frames, models)[0].logsumexp(-1)

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return self._reweighted(frames, occupancy, None)

    def accumulate_own(self, frames: Tensor, occupancy: Tensor, models: Tensor) -> Statistics:
        return self._reweighted(frames, occupancy, models)

    def _components(self, frames: Tensor, models: Tensor | None) -> tuple[Tensor, Tensor, Any]:
        """Weighted log densities and squared distances, ``(B, T, S, M)``, and the kernels'
        arguments that make each component a state."""
        means, factor, log_peak, _ = self._mixtures(models)
        flat = [x.flatten(1, 2).unsqueeze(2) for x in (means, factor, torch.zeros_like(log_peak))]
        halves = mixture.scores(self.z_scores(frames), flat[0], flat[1], flat[2], models)
        squares = (-2 * halves).clamp(min=1e-12).unflatten(-1, (-1, self.n_components))
        log_peak = log_peak + self.n_features / 2 * math.log(2 * math.pi)
        selected = log_peak if models is None else log_peak[models]
        return selected[:, None] + self._log_density(squares), squares, (*flat, models)

    @torch.no_grad()
    def _reweighted(self, frames: Tensor, occupancy: Tensor, models: Tensor | None) -> Statistics:
        components, squares, flat = self._components(frames, models)
        shares = components.softmax(-1) * occupancy[..., None]
        sums = self._moments(frames, (shares * self._precision(squares)).flatten(2), flat)
        mass, first, second = (x[:, 0].unflatten(0, (-1, self.n_components)) for x in sums.values())
        count = shares.sum(1, dtype=widest_dtype(shares.device))
        if models is not None:
            count = count.new_zeros(self.n_models, *count.shape[1:]).index_add_(0, models, count)
        count = count.sum(0) if models is None else count.flatten(0, 1)
        return Statistics(count=count, first=first, second=second, mass=mass)

    def _gamma(self, shape: float, like: Tensor, generator: torch.Generator | None) -> Tensor:
        # torch.distributions takes no generator.
        return torch._standard_gamma(torch.full_like(like[:, :1], shape), generator)


class StudentMixture(_Elliptical):
    """A mixture of Student's t densities per state, which is robust to outliers.

    Its ``covariances`` are the scale matrices.

    Args:
        args, options: The positional and keyword arguments of ``GaussianMixture``.
        degrees_of_freedom: Fixed, not trained. Higher values are closer to a Gaussian.

    Example:
        >>> import torch, hmmtorch as ht
        >>> student = ht.StudentMixture.from_parameters([[0.0]], [[1.0]], degrees_of_freedom=3)
        >>> gaussian = ht.GaussianMixture.from_parameters([[0.0]], [[1.0]])
        >>> outlier = torch.tensor([[[10.0]]])
        >>> round(student(outlier).item()), round(gaussian(outlier).item())
        (-8, -51)
    """

    def __init__(self, *args: Any, degrees_of_freedom: float = 5.0, **options: Any) -> None:
        super().__init__(*args, **options)
        nu = check_number("degrees_of_freedom", degrees_of_freedom, positive=True)
        self.degrees_of_freedom = nu

    @classmethod
    def stack(cls, emissions: Any) -> Any:
        if len(values := {emission.degrees_of_freedom for emission in emissions}) > 1:
            raise InputError(f"The HMMs differ in degrees_of_freedom: {sorted(values)}.")
        return super().stack(emissions)

    def _log_density(self, squares: Tensor) -> Tensor:
        nu, half = self.degrees_of_freedom, self.n_features / 2
        constant = math.lgamma(nu / 2 + half) - math.lgamma(nu / 2) - half * math.log(nu * math.pi)
        return constant - (nu / 2 + half) * (squares / nu).log1p()

    def _precision(self, squares: Tensor) -> Tensor:
        return (self.degrees_of_freedom + self.n_features) / (self.degrees_of_freedom + squares)

    def _marginal(self, squares: Tensor, n_observed: Tensor) -> tuple[Tensor, Tensor | float]:
        nu, half = self.degrees_of_freedom, n_observed / 2
        constant = torch.lgamma(nu / 2 + half) - math.lgamma(nu / 2) - half * math.log(nu / 2)
        multiplier = (nu + n_observed) / (nu + squares)
        return constant - (nu / 2 + half) * (squares / nu).log1p(), multiplier

    def _standard_cdf(self, deviates: Tensor) -> Tensor:
        from scipy.special import stdtr

        below = stdtr(self.degrees_of_freedom, deviates.numpy(force=True))
        return to_device(torch.from_numpy(below), deviates.device)

    def _from_normal(self, normal: Tensor, generator: torch.Generator | None) -> Tensor:
        half = self.degrees_of_freedom / 2
        return normal * (half / self._gamma(half, normal, generator)).sqrt()


class LaplaceMixture(_Elliptical):
    """A mixture of Laplace densities per state.

    Each log density falls in proportion to the Mahalanobis distance, so it is log-concave.

    Args:
        n_states, n_components, n_features, covariance: As for ``GaussianMixture``.
        variance_floor, weight_floor, clustering, split_above: Likewise.
    """

    # Its marginals are not Laplace densities, so incomplete frames are ignored entirely.
    score_observed, accumulate_observed = Emission.score_observed, Emission.accumulate_observed
    marginal_cdf = Emission.marginal_cdf

    def _log_density(self, squares: Tensor) -> Tensor:
        # The rate sqrt(D + 1) gives it a unit covariance.
        n = self.n_features
        constant = n / 2 * math.log((n + 1) / math.pi) + math.lgamma(n / 2) - math.lgamma(n)
        return constant - math.log(2) - ((n + 1) * squares).sqrt()

    def _precision(self, squares: Tensor) -> Tensor:
        # Clamped, or a frame exactly at the mean would get infinite weight and pin the mean.
        return ((self.n_features + 1) / squares.clamp(min=1e-8)).sqrt()

    def _from_normal(self, normal: Tensor, generator: torch.Generator | None) -> Tensor:
        radius = self._gamma(self.n_features, normal, generator) / math.sqrt(self.n_features + 1)
        return radius * normal / normal.norm(dim=1, keepdim=True)
