"""Discriminative updates from counts, with one pass over the data per step and no learning rate.

Each sequence's counts under each word are weighted by how fast the loss falls as that word's score
rises. Positive weights give the numerator statistics and negative ones the denominator statistics.
Transitions are not updated.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hmmtorch.devices import clamp_positive, wide
from hmmtorch.emissions import Categorical, Emission, GaussianMixture, Quantized, Statistics
from hmmtorch.emissions.composite import Composite
from hmmtorch.emissions.gaussian.covariances import FORMS
from hmmtorch.errors import InputError, check_number

_DOUBLINGS = 24


def _normalized(counts: Tensor) -> Tensor:
    return counts / clamp_positive(counts.sum(-1, keepdim=True))


def _denominator(wanted: Tensor, unwanted: Tensor, own: Tensor) -> Tensor:
    """The full denominator counts. The spoken word's share has cancelled from ``wanted`` and
    ``unwanted``, and is recovered as ``own - wanted``."""
    return unwanted + (own - wanted).relu()


class CountUpdate(ABC):
    """An ``optimizer`` for ``fit_discriminative`` that works on the emissions' statistics."""

    @abstractmethod
    def check(self, emissions: Any) -> None:
        """Raise ``InputError`` if this cannot update ``emissions``."""

    @abstractmethod
    def update(
        self, emissions: Any, wanted: Statistics, unwanted: Statistics, own: Statistics
    ) -> None:
        """Set the parameters of ``emissions`` in place, from the numerator (``wanted``),
        denominator (``unwanted``) and maximum-likelihood (``own``) statistics."""


@dataclass(frozen=True, kw_only=True)
class CorrectiveCounts(CountUpdate):
    """Bahl's update of discrete emissions: ML counts plus ``gamma`` times the numerator counts
    minus the denominator counts.

    With the objective ``Corrective``, whose margin is Juang and Rabiner's delta, this is Bahl's
    corrective training. No count falls by more than 90% in a step, so all stay positive.

    Attributes:
        gamma: The step size, above 0.
    """

    gamma: float = 0.5

    def __post_init__(self) -> None:
        check_number("gamma", self.gamma, positive=True)

    def check(self, emissions: Any) -> None:
        if not isinstance(emissions, Categorical | Quantized):
            raise InputError(
                "CorrectiveCounts needs discrete or semi-continuous emissions, not "
                f"{type(emissions).__name__}. Use a gradient optimizer, such as Adam."
            )

    def update(
        self, emissions: Any, wanted: Statistics, unwanted: Statistics, own: Statistics
    ) -> None:
        counts = wide(emissions.probabilities) * own["counts"].sum(-1, keepdim=True)
        change = self.gamma * (wanted["counts"] - unwanted["counts"])
        changed = change.any(-1, keepdim=True) & counts.any(-1, keepdim=True)
        corrected = (counts + change).maximum(counts / 10) * changed
        emissions.table.update(corrected, emissions.probability_floor)


@dataclass(frozen=True, kw_only=True)
class ExtendedBaumWelch(CountUpdate):
    """Extended Baum-Welch with I-smoothing, for Gaussian mixtures and discrete emissions.

    Attributes:
        damping: The constant E. The current parameters get a weight D of E times the denominator
            count, and at least twice what keeps a covariance positive definite.
        i_smoothing: The weight in frames (tau) of the ML estimate, per Gaussian or discrete
            distribution.
    """

    damping: float = 2.0
    i_smoothing: float = 100.0

    def __post_init__(self) -> None:
        check_number("damping", self.damping, positive=True)
        check_number("i_smoothing", self.i_smoothing)

    def check(self, emissions: Any) -> None:
        discrete = isinstance(emissions, Categorical | Quantized)
        if isinstance(emissions, Composite):
            for part in emissions.parts:
                self.check(part)
        elif type(emissions) is not GaussianMixture and not discrete:
            raise InputError(
                "ExtendedBaumWelch needs Gaussian, discrete or semi-continuous emissions, not "
                f"{type(emissions).__name__}. Use a gradient optimizer, such as Adam."
            )

    def update(
        self, emissions: Any, wanted: Statistics, unwanted: Statistics, own: Statistics
    ) -> None:
        sums = wanted, unwanted, own
        if isinstance(emissions, GaussianMixture):
            weights = self._table(emissions.weights, *(part["count"] for part in sums))
            emissions.update(self._gaussians(emissions, *sums))
            emissions.mixing.update(weights, emissions.weight_floor)
            return
        inner: dict[str, Emission] = emissions.inner_emissions()
        for name, part in inner.items():
            self.update(part, *(statistics[name] for statistics in sums))
        if "counts" in own:
            counts = self._table(emissions.probabilities, *(part["counts"] for part in sums))
            emissions.table.update(counts, emissions.probability_floor)

    def _table(self, current: Tensor, wanted: Tensor, unwanted: Tensor, own: Tensor) -> Tensor:
        """Damping is per entry, so that one rare entry does not slow its whole distribution."""
        current = wide(current)
        prior = self.i_smoothing * (own.sum(-1, keepdim=True) > 0)
        inertia = self.damping * _denominator(wanted, unwanted, own) + current * 1e-3
        gain = wanted + prior * _normalized(own) + inertia
        return current * gain / clamp_positive(unwanted + prior * current + inertia)

    def _gaussians(
        self, mixture: GaussianMixture, wanted: Statistics, unwanted: Statistics, own: Statistics
    ) -> Statistics:
        """The moments are about the current means, so damping adds only the current covariance."""

        def broadcast(values: Tensor, like: Tensor) -> Tensor:
            return values.view(*values.shape, *[1] * (like.ndim - 2))

        form, prior = FORMS[mixture.covariance], self.i_smoothing / own["count"].clamp(min=1.0)
        moments = (name for name in own if name != "mass")
        net = {x: wanted[x] - unwanted[x] + broadcast(prior, own[x]) * own[x] for x in moments}
        current_covariance = wide(mixture.covariances) / form.outer(wide(mixture.scale))

        def damped(weight: Tensor) -> Statistics:
            second = net["second"] + broadcast(weight, current_covariance) * current_covariance
            return Statistics(count=net["count"] + weight, first=net["first"], second=second)

        # At least two frames, or the M-step would keep the old covariance for lack of data.
        weight = self.damping * _denominator(wanted["count"], unwanted["count"], own["count"])
        weight = weight.clamp(min=2.0 * form.min_frames(mixture.n_features))
        for _ in range(_DOUBLINGS):
            count, first, second = damped(weight / 2).values()
            scatter = broadcast(count, second) * second - form.outer(first)
            if scatter.ndim == 4:
                positive = torch.linalg.cholesky_ex(scatter).info == 0
            else:
                positive = (scatter > 0).all(-1)
            weight = weight.where(positive & (count > 0), 2 * weight)
        return damped(weight)
