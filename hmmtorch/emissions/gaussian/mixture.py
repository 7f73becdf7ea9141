"""Gaussian mixture emissions."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.batching.sequences import Values
from hmmtorch.devices import at_least_float32, compute_dtype, wide
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.gaussian import missing
from hmmtorch.emissions.gaussian.covariances import FORMS
from hmmtorch.emissions.gaussian.splitting import split_into
from hmmtorch.emissions.gaussian.values import GaussianValues, check_covariances, to_common_form
from hmmtorch.emissions.probabilities import Probabilities, as_float64, check_values
from hmmtorch.emissions.standardization import deviations, robust_moments
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_choice, check_count, check_number
from hmmtorch.kernels import mixture

_DEAD_OCCUPANCY = 0.5  # A component with fewer expected frames counts as unused.
_NEAREST_INVERSE_STD = 1e3  # So narrow that the nearest component takes the whole frame.


class GaussianMixture(Emission):
    """A Gaussian mixture per state (Rabiner et al., eq. 1).

    The parameters describe standardised frames, ``(x - center) / scale``, so that floors and
    learning rates do not depend on the data's units. ``means``, ``covariances`` and ``weights``
    give them in the original units.

    Args:
        n_states, n_components, n_features: The number of states (``S``), of Gaussians per state
            (``M``) and of features per frame (``D``).
        covariance: ``"diagonal"`` (or ``"diag"``), ``"spherical"``, ``"full"``, ``"tied"`` (one
            matrix per HMM) or ``"state_tied"`` (one matrix per state).
        variance_floor: The minimum variance, as a fraction of the data's global variance.
        weight_floor: The minimum mixture weight in EM.
        clustering: The distance for segmental k-means, ``"standardized"`` or ``"euclidean"``.
        split_above: A state's components are split only while their mean variance exceeds this
            fraction of the global variance, so states may end with different numbers of them.

    Example:
        >>> import torch, hmmtorch as ht
        >>> hmm = ht.HMM(ht.GaussianMixture(n_states=2, n_components=1, n_features=1))
        >>> synthetic = torch.cat([torch.linspace(-1, 1, 50), torch.linspace(9, 11, 50)])[:, None]
        >>> history = ht.fit(hmm, [synthetic], progress=False)
        >>> sorted(round(mean) for mean in hmm.emissions.means.flatten().tolist())
        [0, 10]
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
        if 0 < split_above < variance_floor:
            warnings.warn(
                f"{split_above=} is below {variance_floor=}, so every state will split. Use a "
                "higher split_above, or 0.",
                stacklevel=2,
            )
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
        cls, means: Any, covariances: Any, weights: Values | None = None, **options: Any
    ) -> Self:
        """A float64 module with the given values, in the data's units.

        Args:
            means: ``(S, M, D)``, or ``(S, D)`` for one Gaussian per state.
            covariances: Depends on ``covariance``: diagonal ``(S, M, D)``, spherical
                ``(S, M)``, full ``(S, M, D, D)``, state_tied ``(S, D, D)``, tied ``(D, D)``.
                ``M`` is left out if ``means`` leaves it out.
            weights: ``(S, M)``. By default they are equal.
            options: Keyword arguments for the constructor, such as ``covariance``.
        """
        emission = cls(*GaussianValues.shape_of(means), **options).double()
        values = GaussianValues.checked(means, covariances, weights, emission._form)
        emission._assign(values, values.global_moments())
        emission.initialized = True
        return emission

    @property
    def means(self) -> Tensor:
        """The component means, ``(total_states, n_components, n_features)``."""
        return self.center + self.scale * at_least_float32(self.location)

    @means.setter
    def means(self, values: Any) -> None:
        means = check_values("means", values, self.location, axis=1)
        self.location.detach().copy_((means - self.center) / self.scale)
        self.initialized = True

    @property
    def covariances(self) -> Tensor:
        """Each component's variances ``(total_states, M, D)``, or matrix ``(..., D, D)``."""
        whitening = self._by_model(at_least_float32(self.whitening))
        standard = self._untied(self._form.covariance(whitening))
        return standard.flatten(0, 1) * self._form.outer(self.scale)

    @covariances.setter
    @torch.no_grad()
    def covariances(self, values: Any) -> None:
        given, like = as_float64(values), self.covariances
        if given.numel() == self.whitening.numel() < like.numel():  # Tied, as for from_parameters.
            tied = self._by_model(given.reshape(self.whitening.shape))
            given = self._untied(tied).flatten(0, 1)
        given = check_values("covariances", given, like, axis=1)
        check_covariances(given)
        standard = self._by_model(given / self._form.outer(wide(self.scale)))
        whitening = self._by_model(self.whitening)
        tied = standard[tuple(map(slice, whitening.shape))]
        if not torch.allclose(tied.expand_as(standard), standard, rtol=1e-4):
            raise InputError(f"covariances differ where covariance={self.covariance!r} ties them.")
        whitening.copy_(self._form.parameter(tied))

    @property
    def weights(self) -> Tensor:
        """The mixture weights, ``(total_states, n_components)``."""
        return self.mixing().exp()

    @weights.setter
    def weights(self, values: Any) -> None:
        self.mixing.set("weights", values)

    @property
    def clustering_scale(self) -> Tensor:
        """The divisor of each feature in the segmental k-means distance, ``(n_features,)``."""
        euclidean = self.clustering == "euclidean"
        return self.scale.amax().expand_as(self.scale) if euclidean else self.scale

    @torch.no_grad()
    def set_components(self, means: Tensor, covariances: Tensor) -> None:
        """Set ``means`` and ``covariances``, shaped like the properties of the same names.

        The variance floor applies, and tied components get their weighted mean covariance.
        """
        form, whitening = self._form, self._by_model(self.whitening)
        standard = self._by_model(covariances / form.outer(wide(self.scale)))
        shares = self._by_model(wide(self.weights).clamp(min=1e-30))
        scatter = standard * shares.view(*shares.shape, *[1] * (standard.ndim - 3))
        self._set_covariances(form.pool(scatter, shares, whitening.shape)[0])
        self.location.copy_((means - self.center) / self.scale)

    def forward(self, frames: Tensor) -> Tensor:
        return mixture.scores(self.z_scores(frames), *self._mixtures(None))

    def diagonal_mixtures(self, frames: Tensor) -> tuple[Tensor, ...] | None:
        altered = self._forward_hooks or self._forward_pre_hooks
        if altered or type(self).forward is not GaussianMixture.forward or self.whitening.ndim > 3:
            return None
        return self.z_scores(frames), *self._mixtures(None)[:3]

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        return mixture.scores(self.z_scores(frames), *self._mixtures(models))

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return self._moments(frames, occupancy, self._mixtures(None))

    def accumulate_own(self, frames: Tensor, occupancy: Tensor, models: Tensor) -> Statistics:
        return self._moments(frames, occupancy, self._mixtures(models))

    def score_observed(self, frames: Tensor) -> Tensor:
        total = self._observed_components(frames)[0].logsumexp(-1)
        return total.unflatten(0, frames.shape[:2]).to(compute_dtype(self.location))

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
        mass = statistics.get("mass", count)  # Heavy-tailed mixtures reweight the moments.
        shift = statistics["first"] / mass.clamp(min=1e-10)[..., None]
        shift = shift * self.location.requires_grad  # Frozen means stay the centre of the scatter.
        scatter = statistics["second"] - form.outer(shift * mass.sqrt()[..., None])
        sums = self._by_model(scatter), self._by_model(count)
        estimate, pooled_count = form.pool(*sums, whitening.shape)
        # Too few frames would collapse a component onto them, so it keeps its covariance.
        self._set_covariances(estimate, pooled_count > form.min_frames(self.n_features) - 0.5)
        self.location.add_(shift.to(compute_dtype(self.location)))
        self.mixing.update(statistics.get("shares", count), self.weight_floor)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        components = torch.multinomial(self.weights[states], 1, generator=generator)[:, 0]
        noise = torch.randn(len(states), self.n_features, generator=generator, device=states.device)
        noise = self._from_normal(noise.to(compute_dtype(self.location)), generator)
        noise = self._colour(states, components, noise)
        return self.center + self.scale * (self.location[states, components] + noise)

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        mean, variance = robust_moments(frames)
        self._set_standardization(mean, variance)
        self.location.zero_()
        self.whitening.zero_()
        first_only = torch.zeros_like(self.mixing.logits)
        first_only[:, 0] = 1
        self.mixing.assign(first_only)

    def grow(self, generator: torch.Generator) -> bool:
        # Double each state's components, up to n_components, by splitting the heaviest.
        active = self.mixing.allowed
        slots = ~active & ((~active).cumsum(1) <= active.sum(1, keepdim=True))
        if self.split_above:
            variances = self.covariances / self._form.outer(self.scale)
            variances = variances.diagonal(0, -2, -1) if variances.ndim == 4 else variances
            slots &= (self.weights * variances.mean(-1)).sum(1, keepdim=True) > self.split_above
        return self.split_into(slots, generator)

    def revive(self, statistics: Statistics, generator: torch.Generator) -> bool:
        # Replace each unused component by splitting its state's heaviest, if that has enough data.
        count = statistics["count"]
        enough = count.amax(1, keepdim=True) > 4 * self._form.min_frames(self.n_features)
        unused = self.mixing.allowed & (count < _DEAD_OCCUPANCY)
        return self.split_into(unused & enough, generator)

    @torch.no_grad()
    def constrain(self) -> None:
        if self.whitening.requires_grad:
            highest = -0.5 * math.log(self.variance_floor)
            self._form.log_diagonal(self.whitening).clamp_(max=highest)

    @classmethod
    @torch.no_grad()
    def stack(cls, emissions: Sequence[Self]) -> Self:
        # The mixtures may also differ in n_components, covariance type and standardisation.
        if len(widths := {emission.n_features for emission in emissions}) > 1:
            raise InputError(f"The HMMs differ in n_features: {sorted(widths)}.")
        return super().stack(to_common_form(emissions))

    def _observed_components(
        self, frames: Tensor
    ) -> tuple[Tensor, Tensor | float, tuple[Tensor, Tensor, Tensor]]:
        """Weighted component log densities ``(N, S, M)`` of the observed (non-NaN) features, the
        expected precision multipliers, and the arguments of ``missing.marginals``."""
        x = ((wide(frames) - self.center) / self.scale).flatten(0, 1)
        covariances = self._untied(self._form.covariance(wide(self._by_model(self.whitening))))
        gaussians = x, wide(self.location).flatten(0, 1), covariances.flatten(0, 2)
        (squares, log_peaks), observed = missing.marginals(*gaussians), wide(~x.isnan())
        log_kernels, factors = self._marginal(squares, observed.sum(1, keepdim=True))
        log_densities = log_peaks + log_kernels - (observed @ wide(self.scale).log())[:, None]
        weighted = log_densities.unflatten(1, (-1, self.n_components)) + self.mixing()
        return weighted, factors, gaussians

    @torch.no_grad()
    def split_into(self, slots: Tensor, generator: torch.Generator) -> bool:
        """Internal: fill the empty components ``slots`` by splitting others, if there are any."""
        if filled := bool(slots.any()):
            parameters = self.location, self.whitening, self.weights
            self.mixing.assign(split_into(slots, *parameters, self._colour, generator))
        return filled

    def _colour(self, states: Tensor, components: Tensor, noise: Tensor) -> Tensor:
        """Give white ``noise`` ``(N, D)`` the covariances of the indexed components."""
        factor = self._mixtures(None)[1][0, states, components]
        return self._form.colour(factor, noise.to(factor))

    @torch.no_grad()
    def _assign(self, values: GaussianValues, moments: tuple[Tensor, Tensor]) -> None:
        """Standardise by ``moments``, the global mean and variance, and then set ``values``."""
        self._set_standardization(*moments)
        scale = wide(self.scale)
        standard = values.covariances / self._form.outer(scale)
        tied = standard[tuple(slice(size) for size in self.whitening.shape)]
        self.whitening.copy_(self._form.parameter(tied))
        self.location.copy_((values.means - self.center) / scale)
        self.mixing.assign(values.weights)

    def _marginal(self, squares: Tensor, n_observed: Tensor) -> tuple[Tensor, Tensor | float]:
        """From squared Mahalanobis distances over ``n_observed`` features: the log density minus
        the Gaussian log normalising constant, and the expected precision multiplier."""
        return -squares / 2, 1.0

    def marginal_cdf(self, frames: Tensor) -> Tensor:
        variances = wide(self.covariances)
        variances = variances.diagonal(0, -2, -1) if variances.ndim == 4 else variances
        deviates = (wide(frames)[..., None, None, :] - self.means) / variances.sqrt()
        return (self._standard_cdf(deviates) * self.weights[..., None]).sum(-2)

    def _standard_cdf(self, deviates: Tensor) -> Tensor:
        return torch.special.ndtr(deviates)

    def means_by_state(self) -> Tensor:
        return (self.weights[..., None] * self.means).sum(1)

    def _from_normal(self, normal: Tensor, generator: torch.Generator | None) -> Tensor:
        """Turn standard normal draws ``(N, D)`` into this density's."""
        return normal

    def _set_covariances(self, estimate: Tensor, where: Tensor | None = None) -> None:
        form, whitening = self._form, self._by_model(self.whitening)
        previous = form.covariance(wide(whitening))
        estimate = estimate if where is None else torch.where(where, estimate, previous)
        whitening.copy_(form.parameter(form.floored(estimate, previous, self.variance_floor)))

    def n_free_parameters(self) -> int:
        """Internal: the number of mean and covariance parameters, in active components only."""
        n_active, shape = int(self.mixing.allowed.sum()), self.whitening.shape
        n_covariances = n_active if shape[:2] == self.location.shape[:2] else shape[0] * shape[1]
        per_covariance = shape[2] * (shape[2] + 1) // 2 if len(shape) == 4 else shape[2]
        return n_active * self.n_features + n_covariances * per_covariance

    def _per_model(self) -> tuple[str, ...]:
        return ("whitening",) if self.covariance == "tied" else ()

    def _by_model(self, tensor: Tensor) -> Tensor:
        return tensor.unflatten(0, (self.n_models, -1))

    def _untied(self, tensor: Tensor) -> Tensor:
        """Broadcast a tied ``(models, states, components, ...)`` tensor to every component."""
        features = (self.n_features,) * (tensor.ndim - 3)
        return tensor.expand(self.n_models, self.n_states, self.n_components, *features)

    def z_scores(self, frames: Tensor) -> Tensor:
        """Internal: centred and scaled ``frames``. float64 ones are centred before any cast."""
        frames = at_least_float32(frames) if frames.is_floating_point() else wide(frames)
        return (frames - self.center).div_(self.scale).to(compute_dtype(self.location))

    def _log_normalizer(self) -> Tensor:
        log_scale = at_least_float32(self.scale).log().sum()
        return log_scale + 0.5 * self.n_features * math.log(2 * math.pi)

    def _mixtures(self, models: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The kernels' arguments. Without ``models``, all the states count as one model."""
        location, whitening = at_least_float32(self.location), at_least_float32(self.whitening)
        if models is None and self.covariance == "diagonal":  # Fast path: half the operations.
            log_peak = self.mixing() + whitening.sum(-1) - self._log_normalizer()
            return location[None], whitening.exp()[None], log_peak[None], None
        whitening = self._by_model(whitening)
        log_det = self._untied(self._form.log_diagonal(whitening)).sum(-1)
        means, factor = self._by_model(location), self._untied(self._form.factor(whitening))
        log_peak = self._by_model(self.mixing()) + log_det - self._log_normalizer()
        if models is None:
            means, factor, log_peak = (x.flatten(0, 1)[None] for x in (means, factor, log_peak))
        return means, factor, log_peak, models

    @torch.no_grad()
    def _moments(self, frames: Tensor, occupancy: Tensor, mixtures: tuple[Any, ...]) -> Statistics:
        """Moments centred on the current means, which avoids catastrophic cancellation."""
        sums = mixture.moments(self.z_scores(frames), *mixtures, occupancy)
        count, first, second = (part.flatten(0, 1) for part in sums)
        return Statistics(count=count, first=first, second=second)

    def _set_standardization(self, mean: Tensor, variance: Tensor) -> None:
        if self.covariance == "spherical":
            variance = variance.mean().expand_as(variance)
        # Round to float32 now, so that casting the module later loses nothing.
        self.scale.copy_(deviations(mean, variance).float())
        self.center.copy_(mean.float())
