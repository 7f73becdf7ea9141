"""Conjugate priors, as pseudo-counts that are added to the E-step's statistics."""

from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from hmmtorch.batching.sequences import Values
from hmmtorch.devices import to_device, wide
from hmmtorch.emissions import GaussianMixture, Poisson, Statistics
from hmmtorch.emissions.gaussian.covariances import FORMS
from hmmtorch.emissions.probabilities import as_float64
from hmmtorch.errors import InputError, check_number
from hmmtorch.models import HMMStack
from hmmtorch.training.trainer import trainer_for


@dataclass(frozen=True, kw_only=True, eq=False)
class Prior:
    """Conjugate priors for ``fit``, as pseudo-counts: for MAP estimation or variational Bayes.

    Each value is a number, or an array that broadcasts to the shape given, for ``S`` states, ``M``
    components and ``D`` features. All words of a recognizer share the prior. A forbidden transition
    stays forbidden.

    Attributes:
        start: Pseudo-counts ``(S,)`` of initial states. These, ``transitions`` and ``weights`` are
            a Dirichlet's concentrations minus 1. Negative ones favour sparse distributions.
        transitions: Pseudo-counts ``(S, S)``. A multiple of the identity makes states last longer.
        weights: Pseudo-counts ``(S, n)`` of each mixture component, symbol or outcome.
        means: Prior means, ``(S, D)`` or ``(S, M, D)``. A Gaussian's default is the data's global
            mean. For ``Poisson`` they are rates.
        mean_frames: The weight of ``means``, in frames per Gaussian or state.
        covariances: Shaped like ``means``, or ``(S,)`` if spherical. Full matrices have one more
            last axis, or are given as one diagonal. The default is the data's global variances.
        covariance_frames: The weight of ``covariances``, in frames per covariance.

    Example:
        >>> import hmmtorch as ht
        >>> hmm = ht.HMM(ht.Categorical(1, 3))
        >>> _ = ht.fit(hmm, [[0, 0, 0, 0, 0, 1, 1]], prior=ht.Prior(weights=1))  # Add one.
        >>> [round(p, 2) for p in hmm.emissions.probabilities[0].tolist()]
        [0.6, 0.3, 0.1]
    """

    start: Values = 0.0
    transitions: Values = 0.0
    weights: Values = 0.0
    means: Values | None = None
    mean_frames: float = 0.0
    covariances: Values | None = None
    covariance_frames: float = 0.0

    def __post_init__(self) -> None:
        for name in ("start", "transitions", "weights"):
            if not (self._given(name) > -1).all():
                raise InputError(f"The prior's {name} are pseudo-counts, and must be above -1.")
        for name in ("mean", "covariance"):
            frames = check_number(f"{name}_frames", getattr(self, f"{name}_frames"))
            if getattr(self, f"{name}s") is not None and not frames:
                raise InputError(f"The prior's {name}s need a weight: set {name}_frames above 0.")

    def check(self, model: Any) -> None:
        """Raise ``InputError`` if some part of the prior does not apply to ``model``."""
        trainer_for(model).require("prior")
        emissions = model.emissions
        gaussian = isinstance(emissions, GaussianMixture)
        applicable = {
            "weights": gaussian or hasattr(emissions, "table"),
            "mean_frames": gaussian or isinstance(emissions, Poisson),
            "covariance_frames": gaussian,
        }
        for name, applies in applicable.items():
            if self._given(name).any() and not applies:
                raise InputError(f"{type(emissions).__name__} takes no prior with {name}.")
        if model.transitions.n_inputs and self._given("transitions").any():
            raise InputError("An HMM with transition_inputs takes no prior with transitions.")
        has_rates = self.means is not None and (self._given("means") >= 0).all()
        if isinstance(emissions, Poisson) and self.mean_frames and not has_rates:
            raise InputError("A prior for Poisson needs means, which are non-negative rates.")

    def place(self, model: HMMStack) -> None:
        """Move each state of ``model`` to its prior mean, since k-means numbers states arbitrarily.
        Does nothing if all states have the same prior mean, or if the model is left-to-right."""
        emissions = cast(GaussianMixture | Poisson, model.emissions)
        if self.means is None or model.transitions.width:
            return
        current = emissions.rates if isinstance(emissions, Poisson) else emissions.means
        means = self._by_state("means", current, emissions.n_states)
        if (means == means[0]).all():
            return
        if isinstance(emissions, Poisson):
            emissions.log_rates.copy_(means.clamp(min=emissions.rate_floor).log())
            return
        if (means == means[:, :1]).all():  # Keep the components' offsets within each state.
            means = means + current - (emissions.weights[..., None] * current).sum(1, keepdim=True)
        emissions.location.copy_((means - emissions.center) / emissions.scale)

    def added_to(self, statistics: Statistics, model: HMMStack) -> Statistics:
        """The E-step's ``statistics`` for ``model``, plus the prior's pseudo-counts."""
        trans, n_states = Statistics(statistics["transitions"]), model.emissions.n_states
        arcs = self._shaped("transitions", trans["start"], (n_states, n_states))
        if "arcs" in trans:
            trans["arcs"] = trans["arcs"] + model.transitions.like_arcs(arcs, 0.0)
        trans["start"] = trans["start"] + self._shaped("start", trans["start"], (n_states,))
        emissions, sums = model.emissions, Statistics(statistics["emissions"])
        if isinstance(emissions, GaussianMixture):
            sums = self._add_to_gaussians(emissions, sums)
        elif isinstance(emissions, Poisson) and self.mean_frames:
            rates = self._by_state("means", sums["counts"], n_states)
            sums += Statistics(counts=rates, frames=1.0) * self.mean_frames
        elif hasattr(emissions, "table"):
            sums["counts"] = sums["counts"] + self._by_state("weights", sums["counts"], n_states)
        return Statistics(statistics, emissions=sums, transitions=trans)

    def _add_to_gaussians(self, mixture: GaussianMixture, sums: Statistics) -> Statistics:
        """Add the prior to Gaussian moments, which are standardised and about the current means."""
        form, n_states, scale = FORMS[mixture.covariance], mixture.n_states, wide(mixture.scale)
        offset = -wide(mixture.location)
        if self.means is not None:
            offset += (self._by_state("means", offset, n_states) - mixture.center) / scale
        full, live = sums["second"].ndim == 4, wide(mixture.mixing.allowed)
        covariance_prior = torch.ones_like(scale).diag() if full else torch.ones_like(scale)
        if self.covariances is not None:
            like = sums["second"][..., :1] if mixture.covariance == "spherical" else sums["second"]
            covariance_prior = self._covariances(like, n_states) / form.outer(scale)
        # Gaussians that are tied to one covariance share its frames.
        by_model = live.unflatten(0, (mixture.n_models, -1))
        tied_shape = mixture.whitening.unflatten(0, (len(by_model), -1)).shape[:3]
        sharing = by_model.sum_to_size(tied_shape)
        frames = self.covariance_frames * (by_model / sharing.clamp(min=1)).flatten(0, 1)
        count_shape = *live.shape, *[1] * (1 + full)
        second = self.mean_frames * live.view(count_shape) * form.outer(offset)
        second = second + frames.view(count_shape) * covariance_prior
        return Statistics(
            count=sums["count"] + frames,
            mass=sums.get("mass", sums["count"]) + self.mean_frames * live,
            shares=sums["count"] + self._by_state("weights", live, n_states),
            first=sums["first"] + self.mean_frames * live[..., None] * offset,
            second=sums["second"] + second,
        )

    def _covariances(self, like: Tensor, n_states: int) -> Tensor:
        given, full = self._by_state("covariances", like, n_states), like.ndim == 4
        if full and self._given("covariances").ndim < 2:
            given = given.diagonal(0, -2, -1).diag_embed()
        symmetric = not full or torch.allclose(given, given.mT)
        if not symmetric or (torch.linalg.eigvalsh(given) if full else given).min() < 0:
            raise InputError("The prior's covariances must be symmetric and positive definite.")
        return given

    def _given(self, name: str) -> Tensor:
        try:
            values = as_float64(getattr(self, name))
        except (TypeError, ValueError) as error:
            raise InputError(f"The prior's {name} must be numbers.") from error
        if not values.isfinite().all():
            raise InputError(f"The prior's {name} hold NaN or infinity.")
        return values

    def _shaped(self, name: str, like: Tensor, shape: tuple[int, ...]) -> Tensor:
        values = to_device(self._given(name), like.device)
        if values.shape == shape[:1] and len(shape) > 1 and shape[-1] == 1:  # One per state.
            values = values.view(-1, *[1] * (len(shape) - 1))
        if values.ndim == len(shape) - 1 >= 2:  # It has no component axis.
            values = values[:, None]
        try:
            return values.broadcast_to(shape)
        except RuntimeError:
            given = tuple(self._given(name).shape)
            raise InputError(f"The prior's {name} have shape {given}, not {shape}.") from None

    def _by_state(self, name: str, like: Tensor, n_states: int) -> Tensor:
        """One model's values, repeated for every stacked model."""
        values = self._shaped(name, like, (n_states, *like.shape[1:]))
        return values.repeat(len(like) // n_states, *[1] * (like.ndim - 1))
