"""Switching linear regression."""

import math
import warnings
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hmmtorch.devices import compute_dtype, is_at_hand, wide
from hmmtorch.emissions.base import Emission, Future
from hmmtorch.emissions.gaussian.covariances import FORMS
from hmmtorch.emissions.gaussian.values import check_covariances
from hmmtorch.emissions.kmeans import best_partition
from hmmtorch.emissions.probabilities import as_float64, check_values
from hmmtorch.emissions.standardization import units_of
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_choice, check_count, check_number


class LinearGaussian(Emission):
    """In each state, a frame is an intercept plus a linear map of ``K`` regressors, plus noise.

    As in ``GaussianMixture``, the parameters describe standardised values. A frame that lacks any
    feature or regressor scores 0, and so is conditioned on.
    """

    parameter_groups: ClassVar = {"linear": "means", "whitening": "covariances"}
    shared = ("center", "scale")
    center: Tensor  # Of the regressors, and then of the features.
    scale: Tensor
    n_features: int

    def __init__(
        self, n_states: int, n_features: int, n_regressors: int, covariance: str, floor: float
    ) -> None:
        super().__init__(n_states, check_count("n_features", n_features))
        covariance = "diagonal" if covariance == "diag" else covariance
        self.covariance = check_choice("covariance", covariance, ("diagonal", "full", "tied"))
        self.variance_floor = check_number("variance_floor", floor, positive=True)
        self._form, self._k = FORMS[covariance], n_regressors
        self.check_size((1 + n_regressors + n_features) ** 2)
        self.linear = nn.Parameter(torch.randn(n_states, 1 + n_regressors, n_features) / 10)
        self.whitening = nn.Parameter(torch.zeros(self._form.shape(n_states, 1, n_features)))
        self.register_buffer("center", torch.zeros(n_regressors + n_features))
        self.register_buffer("scale", torch.ones(n_regressors + n_features))

    @classmethod
    def from_parameters(
        cls, intercepts: Any, coefficients: Any, covariances: Any, **options: Any
    ) -> Self:
        """A float64 module from ``intercepts``, ``coefficients`` and ``covariances``, shaped like
        the properties of those names, and constructor ``options`` such as ``covariance``."""
        if len(shape := as_float64(coefficients).shape) != 3:
            wanted = "(n_states, n_features, regressors)"
            raise InputError(f"coefficients must be {wanted}, not {tuple(shape)}.")
        emission = cls._of_size(*shape, **options).double()
        emission.coefficients, emission.intercepts = coefficients, intercepts
        emission.covariances = covariances
        return emission

    @classmethod
    def _of_size(cls, *sizes: Any, **options: Any) -> Self:
        return cls(*sizes, **options)

    @property
    def coefficients(self) -> Tensor:
        """Each feature's slope on each regressor, ``(total_states, D, K)``."""
        return self.linear[:, 1:].mT * self._spread[:, None] / self.scale[: self._k]

    @coefficients.setter
    @torch.no_grad()
    def coefficients(self, values: Any) -> None:
        slopes = check_values("coefficients", values, self.coefficients)
        intercepts = self.intercepts
        self.linear[:, 1:] = (slopes * self.scale[: self._k] / self._spread[:, None]).mT
        self.intercepts = intercepts

    @property
    def intercepts(self) -> Tensor:
        """The features' means where the regressors are 0, ``(total_states, D)``."""
        at_center = self.center[self._k :] + self._spread * self.linear[:, 0]
        return at_center - self.coefficients @ self.center[: self._k].to(at_center)

    @intercepts.setter
    @torch.no_grad()
    def intercepts(self, values: Any) -> None:
        change = check_values("intercepts", values, self.intercepts, axis=1) - self.intercepts
        self.linear[:, 0] += change / self._spread
        self.initialized = True

    @property
    def covariances(self) -> Tensor:
        """The noise's variances ``(total_states, D)``, or its matrices ``(total_states, D, D)``."""
        standard = self._by_state(self._form.covariance(wide(self.whitening)))
        return (standard * self._form.outer(self._spread)).to(compute_dtype(self.linear))

    @covariances.setter
    @torch.no_grad()
    def covariances(self, values: Any) -> None:
        given, like = as_float64(values), self.covariances
        if given.numel() == self.whitening.numel():
            given = self._by_state(given.reshape(self.whitening.shape))
        check_covariances(given := check_values("covariances", given, like)[:, None])
        tied = given[:: len(given) // len(self.whitening)]
        if not torch.allclose(self._by_state(tied), given[:, 0], rtol=1e-4):
            raise InputError("covariances differ where covariance='tied' ties them.")
        self.whitening.copy_(self._form.parameter(tied / self._form.outer(wide(self._spread))))

    @property
    def _spread(self) -> Tensor:
        return self.scale[self._k :].to(compute_dtype(self.scale))

    def forward(self, frames: Tensor) -> Tensor:
        rows, whitening = self._rows(frames), self._by_state(wide(self.whitening))
        factor = self._form.factor(whitening)
        white = self._residual_maps() @ (factor if factor.ndim == 3 else factor.diag_embed())
        squares = (white.mT.flatten(0, 1) @ rows).square().unflatten(0, (len(white), -1))
        squares = squares.sum(1) if self.n_features > 1 else squares[:, 0]
        log_peak = (self._form.log_diagonal(whitening) - wide(self._spread).log()).sum(1)
        log_peak = log_peak - self.n_features / 2 * math.log(math.tau)
        scores = squares.addr(log_peak, rows[0], beta=-0.5).to(compute_dtype(self.linear))
        return scores.T.unflatten(0, frames.shape[:2])

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        rows, occupancy = self._rows(frames), wide(occupancy.flatten(0, 1))
        if len(rows) <= 2 * occupancy.shape[1]:  # The smaller of the two three-way products.
            products = ((rows[:, None] * rows).flatten(0, 1) @ occupancy).T
            return Statistics(products=products.unflatten(1, (len(rows), -1)))
        return Statistics(products=(occupancy.T.contiguous()[:, None] * rows) @ rows.T)

    def score_observed(self, frames: Tensor) -> Tensor:
        return self(frames)

    def accumulate_observed(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return self.accumulate(frames, occupancy)

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        products, form, size = statistics["products"], self._form, 1 + self._k
        count = products[:, 0, 0]
        # A slight ridge on the change keeps the coefficients that the data does not determine.
        if self.linear.requires_grad:
            gram = products[:, :size, :size]
            eps = 1e3 * torch.finfo(gram.dtype).eps
            gram = gram + (eps * (1 + gram.diagonal(0, 1, 2))).diag_embed()
            missed = products[:, :size] @ self._residual_maps()
            self.linear.add_(torch.linalg.solve_ex(gram, missed)[0])
        maps = self._residual_maps()
        scatter = maps.mT @ products @ maps
        scatter = scatter if self.whitening.ndim == 4 else scatter.diagonal(0, 1, 2)
        whitening = self.whitening.unflatten(0, (self.n_models, -1))
        by_model = (x[:, None].unflatten(0, (self.n_models, -1)) for x in (scatter, count))
        estimate, frames = form.pool(*by_model, whitening.shape)  # type: ignore[call-arg]
        previous = form.covariance(wide(whitening))
        enough = frames > self._k + form.min_frames(self.n_features) - 0.5
        estimate = estimate.where(enough, previous)
        residuals = scatter if scatter.ndim == 2 else scatter.diagonal(0, 1, 2)
        unit = form.outer(self._floor_unit(residuals.sum(0) / count.sum()).sqrt())
        floored = form.floored(estimate / unit, previous / unit, self.variance_floor)
        whitening.copy_(form.parameter(floored * unit))

    def _floor_unit(self, variances: Tensor) -> Tensor:
        """The unit of ``variance_floor``: the noise variance, as a trend inflates the data's."""
        lowest = torch.finfo(torch.float32).eps ** 2 / self.variance_floor
        return variances.nan_to_num(1.0).clamp(min=lowest)

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        values = frames[:, : self.n_features]
        extreme = (values == values.amin(0)) ^ (values == values.amax(0))
        if self.n_states > 1 and len(values) > 2 and extreme.all(0).any():
            warnings.warn(
                f"A feature has only two values, so the states of {type(self).__name__} will "
                "collapse onto them. Use Bernoulli, or write a logistic emission to take inputs.",
                stacklevel=2,
            )
        for buffer, values in zip((self.center, self.scale), self._units(frames), strict=True):
            buffer.copy_(values.float())
        self.linear.zero_()
        self.whitening.zero_()

    def partition(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        # By the residuals of one regression, since the regimes often share the range of values.
        rows, size = self._rows(frames[None]).T, 1 + self._k
        regressors, features = rows[:, :size], rows[:, size:]
        inverse_gram = torch.linalg.pinv(regressors.T @ regressors, hermitian=True)
        slopes = inverse_gram @ regressors.T @ features
        return best_partition(features - regressors @ slopes, self.n_states, generator)

    @torch.no_grad()
    def constrain(self) -> None:
        if self.whitening.requires_grad:
            logs = self._form.log_diagonal(self.whitening)
            typical = self._floor_unit((-2 * logs).exp().flatten(0, -2).mean(0))
            logs.clamp_(max=-0.5 * (typical * self.variance_floor).log())

    def marginal_cdf(self, frames: Tensor) -> Tensor:
        rows = self._rows(frames).T.unflatten(0, frames.shape[:2])
        variances = wide(self.covariances)
        variances = variances if variances.ndim == 2 else variances.diagonal(0, 1, 2)
        residuals = torch.einsum("btp,spd->btsd", rows, self._residual_maps()) * self._spread
        complete = rows[..., :1, None] > 0
        return torch.special.ndtr(residuals / variances.sqrt()).where(complete, math.nan)

    def _columns(self, frames: Tensor) -> Tensor:
        """From ``(D, B, T)``, the regressors and then the features, with NaN for the unknown."""
        raise NotImplementedError

    def _units(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        return units_of(self._columns(frames.T[:, None])[:, 0].T)

    def _rows(self, frames: Tensor) -> Tensor:
        """1 and the standardised columns ``(1 + K + D, B * T)``, or zeros if any is missing.
        Time comes last, since operations along a short last axis are slow."""
        columns = self._columns(wide(frames).permute(2, 0, 1)).flatten(1)
        center = pad(wide(self.center), (1, 0), value=1.0)[:, None]
        scale = pad(wide(self.scale), (1, 0), value=1.0)[:, None]
        rows = pad(columns, (0, 0, 1, 0), value=2.0).sub_(center).div_(scale)
        gaps = rows.detach().sum(0).isnan()
        if not is_at_hand(rows):
            return rows.masked_fill(gaps, 0.0)
        return rows.index_fill_(1, torch.from_numpy(gaps.numpy().nonzero()[0]), 0.0)

    def _residual_maps(self) -> Tensor:
        """Each state's map from :meth:`_rows` to the residuals."""
        linear = wide(self.linear)
        identity = torch.eye(self.n_features, dtype=linear.dtype, device=linear.device)
        return torch.cat([-linear, identity.expand(len(linear), -1, -1)], 1)

    def _noise(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        """Standardised noise ``(..., D)`` for ``states``."""
        factor = self._form.factor(self._by_state(wide(self.whitening)))[states]
        size = *states.shape, self.n_features
        white = torch.randn(size, generator=generator, device=states.device)
        return self._form.colour(factor, wide(white))

    def _in_units(self, features: Tensor) -> Tensor:
        return (self.center[self._k :] + self._spread * features).to(compute_dtype(self.linear))

    def _by_state(self, tied: Tensor) -> Tensor:
        return tied[:, 0].repeat_interleave(len(self.linear) // len(tied), 0)

    def _per_model(self) -> tuple[str, ...]:
        return ("whitening",) if self.covariance == "tied" else ()

    def n_free_parameters(self) -> int:
        """Internal: the number of free parameters, with one triangle of each covariance matrix."""
        per_matrix = self.n_features * ((self.n_features + 1) / 2) ** (self.whitening.ndim == 4)
        return self.linear.numel() + round(len(self.whitening) * per_matrix)


class Regression(LinearGaussian):
    """Switching regression: each state regresses a frame on its inputs, with an intercept.

    Pass ``inputs`` to the HMM's methods. Called directly, it reads them from the last columns.

    Args:
        n_states, n_features, n_inputs: The number of states, and of features and inputs per frame.
        covariance: The noise's form: ``"diagonal"``, ``"full"`` or ``"tied"`` (one per HMM).
        variance_floor: The minimum noise variance, as a fraction of the average over the states.

    Example:
        >>> import torch, hmmtorch as ht
        >>> hmm, x = ht.HMM(ht.Regression(n_states=1)), torch.arange(5.0)
        >>> history = ht.fit(hmm, [3 - 2 * x], inputs=[x])
        >>> round(hmm.emissions.intercepts.item()), round(hmm.emissions.coefficients.item())
        (3, -2)
    """

    def __init__(
        self,
        n_states: int,
        n_features: int = 1,
        n_inputs: int = 1,
        *,
        covariance: str = "diagonal",
        variance_floor: float = 1e-6,
    ) -> None:
        n_inputs = check_count("n_inputs", n_inputs)
        super().__init__(n_states, n_features, n_inputs, covariance, variance_floor)
        self.n_inputs = self.n_appended = n_inputs

    def _columns(self, frames: Tensor) -> Tensor:
        if len(frames) < (size := self.n_features + self.n_inputs):
            raise InputError("Regression needs inputs, which only an HMM's own methods take.")
        return torch.stack([*frames[self.n_features : size], *frames[: self.n_features]])

    def _predicted(self, frames: Tensor, n_steps: int) -> Tensor:
        """Each state's standardised mean ``(B, n_steps, S, D)`` at the last frames."""
        regressors = self._rows(frames[:, -n_steps:].nan_to_num(0.0))[: 1 + self._k]
        regressors = regressors.unflatten(1, (len(frames), -1))
        return torch.einsum("pbt,spd->btsd", regressors, wide(self.linear))

    def forecast_means(self, frames: Tensor, future: Future) -> Tensor:
        probs = future.state_probs
        return self._in_units((self._predicted(frames, probs.shape[1]) * probs[..., None]).sum(2))

    @torch.no_grad()
    def sample_last(self, frames: Tensor, states: Tensor, generator: Any) -> Tensor:
        means = self._predicted(frames, states.shape[1]).take_along_dim(states[..., None, None], 2)
        return self._in_units(means[:, :, 0] + self._noise(states, generator))
