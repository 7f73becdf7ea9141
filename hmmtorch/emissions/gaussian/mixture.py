"""Gaussian mixture emissions."""

import math
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from hmmtorch.devices import wide, widest
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.gaussian import missing
from hmmtorch.emissions.gaussian.covariances import FORMS, common_form
from hmmtorch.emissions.gaussian.splitting import split_into
from hmmtorch.emissions.gaussian.values import GaussianValues
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.emissions.standardization import deviations
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_choice, check_count, check_number
from hmmtorch.kernels import mixture

_DEAD_OCCUPANCY = 0.5  # In frames.
_NEAREST_INVERSE_STD = 1e3  # So narrow that the nearest component takes the whole frame.


class GaussianMixture(Emission):
    """A mixture of Gaussians for each state (Rabiner et al., eq. 1).

    The parameters describe standardised frames, ``(x - center) / scale``, so that floors and
    learning rates mean the same whatever the data's units. ``means``, ``covariances`` and
    ``weights`` give them in the data's own units.

    Args:
        covariance: ``"diagonal"`` (or ``"diag"``), ``"spherical"``, ``"full"``, ``"tied"`` for
            one matrix for the whole HMM, or ``"state_tied"`` for one for each state.
        variance_floor: The least variance, as a fraction of the whole data's.
        weight_floor: The least weight that EM gives a component.
        clustering: The distance of segmental k-means, ``"standardized"`` or ``"euclidean"``.
        split_above: A state stops gaining components once their mean variance is this fraction
            of the data's, or less. So states end with different numbers of them.
    """

    shared = ("center", "scale")
    center: Tensor
    scale: Tensor
    n_features: int

    def __init__(
        self,
        n_states: int,
        n_components: int = 1,
        n_features: int = 1,
        *,
        covariance: str = "diagonal",
        variance_floor: float = 1e-6,
        weight_floor: float = 1e-6,
        clustering: str = "standardized",
        split_above: float = 0.0,
    ) -> None:
        super().__init__(n_states, check_count("n_features", n_features))
        self.n_components = check_count("n_components", n_components)
        covariance = "diagonal" if covariance == "diag" else covariance
        self.covariance = check_choice("covariance", covariance, FORMS)
        self.variance_floor = check_number("variance_floor", variance_floor, positive=True)
        self.weight_floor = check_number("weight_floor", weight_floor, maximum=1)
        self.clustering = check_choice("clustering", clustering, ("standardized", "euclidean"))
        self.split_above = check_number("split_above", split_above)
        self._form = FORMS[covariance]
        matrix = math.prod(self._form.shape(1, n_components, n_features))
        self.check_size(n_components * n_features + matrix)
        self.location = nn.Parameter(torch.randn(n_states, n_components, n_features))
        self.whitening = nn.Parameter(torch.zeros(self._form.shape(*self.location.shape)))
        self.mixing = Probabilities(torch.ones(n_states, n_components))
        self.register_buffer("center", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))

    @classmethod
    def from_parameters(
        cls, means: Any, covariances: Any, weights: Any = None, **options: Any
    ) -> Self:
        """A float64 module with the given values, in the data's units.

        Args:
            means: ``(S, M, D)``, or ``(S, D)`` for one Gaussian in each state.
            covariances: By the option ``covariance``: diagonal ``(S, M, D)``, spherical
                ``(S, M)``, full ``(S, M, D, D)``, state_tied ``(S, D, D)``, tied ``(D, D)``.
                ``M`` is left out if ``means`` leaves it out.
            weights: ``(S, M)``. By default they are equal.
        """
        emission = cls(*GaussianValues.shape_of(means), **options).double()
        values = GaussianValues.checked(means, covariances, weights, emission._form)
        emission._assign(values, values.spread())
        emission.initialized = True
        return emission

    @property
    def means(self) -> Tensor:
        """``(total_states, n_components, n_features)``."""
        return self.center + self.scale * self.location

    @property
    def covariances(self) -> Tensor:
        """Each component's variances ``(total_states, M, D)``, or matrix ``(..., D, D)``."""
        standard = self._untied(self._form.covariance(self._by_model(self.whitening)))
        return standard.flatten(0, 1) * self._form.outer(self.scale)

    @property
    def weights(self) -> Tensor:
        """``(total_states, n_components)``."""
        return self.mixing().exp()

    @property
    def clustering_scale(self) -> Tensor:
        """What segmental k-means divides each feature by."""
        return (
            self.scale.amax().expand_as(self.scale)
            if self.clustering == "euclidean"
            else self.scale
        )

    @torch.no_grad()
    def set_components(self, means: Tensor, covariances: Tensor) -> None:
        """Set values shaped like ``means`` and ``covariances``, keeping to the variance floor.

        Tied components get their mean covariance.
        """
        form, whitening = self._form, self._by_model(self.whitening)
        standard = self._by_model(covariances / form.outer(wide(self.scale)))
        shares = self._by_model(wide(self.weights).clamp(min=1e-30))
        scatter = standard * shares.view(*shares.shape, *[1] * (standard.ndim - 3))
        self._set_covariances(form.pool(scatter, shares, whitening.shape)[0])
        self.location.copy_((means - self.center) / self.scale)

    def forward(self, frames: Tensor) -> Tensor:
        return mixture.scores(self._standardize(frames), *self._mixtures(None))

    def diagonal_mixtures(self, frames: Tensor) -> tuple[Tensor, ...] | None:
        altered = self._forward_hooks or self._forward_pre_hooks
        if altered or type(self).forward is not GaussianMixture.forward or self.whitening.ndim > 3:
            return None
        return self._standardize(frames), *self._mixtures(None)[:3]

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        return mixture.scores(self._standardize(frames), *self._mixtures(models))

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return self._moments(frames, occupancy, self._mixtures(None))

    def accumulate_own(self, frames: Tensor, occupancy: Tensor, models: Tensor) -> Statistics:
        return self._moments(frames, occupancy, self._mixtures(models))

    def score_observed(self, frames: Tensor) -> Tensor:
        total = self._observed_components(frames)[0].logsumexp(-1)
        return total.unflatten(0, frames.shape[:2]).to(self.location.dtype)

    @torch.no_grad()
    def accumulate_observed(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        components, factors, gaussians = self._observed_components(frames)
        counts = (components.softmax(-1) * occupancy.flatten(0, 1)[..., None]).flatten(1)
        masses = counts * factors
        sums = counts.sum(0), *missing.expected_moments(*gaussians, counts, masses), masses.sum(0)
        rows = (part.unflatten(0, (-1, self.n_components)) for part in sums)
        return Statistics(zip(("count", "first", "second", "mass"), rows, strict=True))

    def accumulate_nearest(
        self, frames: Tensor, occupancy: Tensor, models: Tensor | None
    ) -> Statistics:
        means, factor, log_peak, _ = self._mixtures(models)
        unit = self._form.factor(torch.zeros_like(factor)) * (self.scale / self.clustering_scale)
        equal = torch.where(log_peak.isfinite(), 0.0, log_peak)
        return self._moments(frames, occupancy, (means, _NEAREST_INVERSE_STD * unit, equal, models))

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        form, whitening = self._form, self._by_model(self.whitening)
        count = statistics["count"]
        mass = statistics.get("mass", count)  # The weight behind the moments, if it is not that.
        shift = statistics["first"] / mass.clamp(min=1e-10)[..., None]
        shift = shift * self.location.requires_grad  # The spread is then about the frozen means.
        scatter = statistics["second"] - form.outer(shift * mass.sqrt()[..., None])
        estimate, frames = form.pool(
            self._by_model(scatter), self._by_model(count), whitening.shape
        )
        # Too few frames would collapse a component onto them, so it keeps its covariance.
        self._set_covariances(estimate, frames > form.min_frames(self.n_features) - 0.5)
        self.location.add_(shift.to(self.location.dtype))
        self.mixing.update(statistics.get("shares", count), self.weight_floor)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        components = torch.multinomial(self.weights[states], 1, generator=generator)[:, 0]
        noise = torch.randn(len(states), self.n_features, generator=generator, device=states.device)
        noise = self._shape_noise(noise.to(self.location.dtype), generator)
        spread = self._spread(states, components, noise)
        return self.center + self.scale * (self.location[states, components] + spread)

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        variance, mean = torch.var_mean(wide(frames), 0, correction=0)
        self._set_units(mean, variance)
        self.location.zero_()
        self.whitening.zero_()
        first_only = torch.zeros_like(self.mixing.logits)
        first_only[:, 0] = 1
        self.mixing.assign(first_only)

    def grow(self, generator: torch.Generator) -> bool:
        """Double each state's components, up to ``n_components``, by splitting the heaviest."""
        active = self.mixing.allowed
        slots = ~active & ((~active).cumsum(1) <= active.sum(1, keepdim=True))
        if self.split_above:
            variances = self.covariances / self._form.outer(self.scale)
            variances = variances.diagonal(0, -2, -1) if variances.ndim == 4 else variances
            slots &= (self.weights * variances.mean(-1)).sum(1, keepdim=True) > self.split_above
        return self._split_into(slots, generator)

    def revive(self, statistics: Statistics, generator: torch.Generator) -> bool:
        """Replace each dead component with half of its state's heaviest, if that can spare it."""
        count = statistics["count"]
        rich = count.amax(1, keepdim=True) > 4 * self._form.min_frames(self.n_features)
        return self._split_into(self.mixing.allowed & (count < _DEAD_OCCUPANCY) & rich, generator)

    @torch.no_grad()
    def constrain(self) -> None:
        if self.whitening.requires_grad:
            highest = -0.5 * math.log(self.variance_floor)
            self._form.log_diagonal(self.whitening).clamp_(max=highest)

    @classmethod
    @torch.no_grad()
    def stack(cls, emissions: Sequence[Self]) -> Self:
        """The mixtures may also differ in their components, covariance forms and units."""
        if len(widths := {emission.n_features for emission in emissions}) > 1:
            raise InputError(f"The HMMs differ in n_features: {sorted(widths)}.")
        return super().stack(_made_alike(emissions))

    def _observed_components(
        self, frames: Tensor
    ) -> tuple[Tensor, Tensor | float, tuple[Tensor, Tensor, Tensor]]:
        """The weighted components' log densities ``(N, S, M)`` of the features that are not NaN,
        the expected factors of their precisions, and the arguments of ``missing.marginals``."""
        x = ((wide(frames) - self.center) / self.scale).flatten(0, 1)
        spreads = self._untied(self._form.covariance(wide(self._by_model(self.whitening))))
        gaussians = x, wide(self.location).flatten(0, 1), spreads.flatten(0, 2)
        (squares, log_peaks), seen = missing.marginals(*gaussians), wide(~x.isnan())
        shapes, factors = self._marginal(squares, seen.sum(1, keepdim=True))
        log_densities = log_peaks + shapes - (seen @ wide(self.scale).log())[:, None]
        weighted = log_densities.unflatten(1, (-1, self.n_components)) + self.mixing()
        return weighted, factors, gaussians

    @torch.no_grad()
    def _split_into(self, slots: Tensor, generator: torch.Generator) -> bool:
        if filled := bool(slots.any()):
            parameters = self.location, self.whitening, self.weights
            self.mixing.assign(split_into(slots, *parameters, self._spread, generator))
        return filled

    def _spread(self, states: Tensor, components: Tensor, noise: Tensor) -> Tensor:
        """Give white ``noise`` ``(N, D)`` the covariances of some components."""
        factor = self._mixtures(None)[1][0, states, components]
        return self._form.colour(factor, noise.to(factor))

    @torch.no_grad()
    def _assign(self, values: GaussianValues, units: tuple[Tensor, Tensor]) -> None:
        """Take a mean and variance of the data as the units, and then ``values`` in those."""
        self._set_units(*units)
        scale = wide(self.scale)
        standard = values.covariances / self._form.outer(scale)
        tied = standard[tuple(slice(size) for size in self.whitening.shape)]
        self.whitening.copy_(self._form.parameter(tied))
        self.location.copy_((values.means - self.center) / scale)
        self.mixing.assign(values.weights)

    def _marginal(self, squares: Tensor, n_seen: Tensor) -> tuple[Tensor, Tensor | float]:
        """The log density less a Gaussian's log peak, and the expected factor of the precision."""
        return -squares / 2, 1.0

    def _shape_noise(self, normal: Tensor, generator: torch.Generator | None) -> Tensor:
        """Turn standard normal draws ``(N, D)`` into this density's."""
        return normal

    def _set_covariances(self, estimate: Tensor, where: Tensor | None = None) -> None:
        form, whitening = self._form, self._by_model(self.whitening)
        previous = form.covariance(wide(whitening))
        estimate = estimate if where is None else torch.where(where, estimate, previous)
        whitening.copy_(form.parameter(form.floored(estimate, previous, self.variance_floor)))

    def _per_model(self) -> tuple[str, ...]:
        return ("whitening",) if self.covariance == "tied" else ()

    def _by_model(self, tensor: Tensor) -> Tensor:
        return tensor.unflatten(0, (self.n_models, -1))

    def _untied(self, tensor: Tensor) -> Tensor:
        """Expand a tensor shaped like the whitening by model to every component."""
        features = (self.n_features,) * (tensor.ndim - 3)
        return tensor.expand(self.n_models, self.n_states, self.n_components, *features)

    def _standardize(self, frames: Tensor) -> Tensor:
        # float64 frames are centred before they are narrowed.
        frames = frames if frames.is_floating_point() else wide(frames)
        return (frames - self.center).div_(self.scale).to(self.location.dtype)

    def _log_unit(self) -> Tensor:
        return self.scale.log().sum() + 0.5 * self.n_features * math.log(2 * math.pi)

    def _mixtures(self, models: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The kernels' arguments. Without ``models``, all the states count as one model."""
        if models is None and self.covariance == "diagonal":  # The same, in half the operations.
            log_peak = self.mixing() + self.whitening.sum(-1) - self._log_unit()
            return self.location[None], self.whitening.exp()[None], log_peak[None], None
        whitening = self._by_model(self.whitening)
        log_det = self._untied(self._form.log_diagonal(whitening)).sum(-1)
        means, factor = self._by_model(self.location), self._untied(self._form.factor(whitening))
        log_peak = self._by_model(self.mixing()) + log_det - self._log_unit()
        if models is None:
            means, factor, log_peak = (x.flatten(0, 1)[None] for x in (means, factor, log_peak))
        return means, factor, log_peak, models

    @torch.no_grad()
    def _moments(self, frames: Tensor, occupancy: Tensor, mixtures: tuple[Any, ...]) -> Statistics:
        """The moments are about the present means, where they cannot cancel."""
        sums = mixture.moments(self._standardize(frames), *mixtures, occupancy)
        count, first, second = (part.flatten(0, 1) for part in sums)
        return Statistics(count=count, first=first, second=second)

    def _set_units(self, mean: Tensor, variance: Tensor) -> None:
        if self.covariance == "spherical":
            variance = variance.mean().expand_as(variance)
        # Rounding makes `.float()` lose nothing.
        self.scale.copy_(deviations(mean, variance).float())
        self.center.copy_(mean.float())


M = TypeVar("M", bound=GaussianMixture)


def _made_alike(mixtures: Sequence[M]) -> Sequence[M]:
    """The same densities, with one number of components, one covariance form and one unit."""
    first = mixtures[0]
    shapes = {(x.n_components, x.covariance) for x in mixtures}
    same_units = (x.center.equal(first.center) and x.scale.equal(first.scale) for x in mixtures)
    if len(shapes) == 1 and all(same_units):
        return mixtures
    settings: dict[str, Any] = {
        "n_components": max(shapes)[0],
        "covariance": common_form({form for _, form in shapes}),
    }
    exact, alike = (x.select(0, x.n_states).to(widest(x.center.device)) for x in mixtures), []
    values = [GaussianValues(x.means, x.covariances, x.weights).widened(**settings) for x in exact]
    spread = GaussianValues(*map(torch.cat, zip(*values, strict=True))).spread()
    for original, own in zip(mixtures, values, strict=True):
        mixture = type(original)(**original.settings() | settings).to(first.location)
        mixture._assign(own, spread)
        mixture.initialized = original.initialized
        # The floor is relative to the units, and must not rise with them.
        shrink = min(float((x.scale / mixture.scale).min()) for x in mixtures) ** 2
        mixture.variance_floor *= min(1.0, shrink)
        alike.append(mixture)
    return alike
