"""Discriminative updates from counts, which take a whole pass a step and need no learning rate.

Each sequence's counts under each word are weighted by how fast the loss falls as that word's score
rises. The positive ones are ``wanted``, and the negative ones ``unwanted``. ``own`` are EM's.
Transitions stay as they are.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hmmtorch.devices import above_zero, wide
from hmmtorch.emissions import Categorical, Emission, GaussianMixture, Quantized, Statistics
from hmmtorch.emissions.composite import Composite
from hmmtorch.emissions.gaussian.covariances import FORMS
from hmmtorch.errors import InputError, check_number

_DOUBLINGS = 24


def _normalized(counts: Tensor) -> Tensor:
    return counts / above_zero(counts.sum(-1, keepdim=True))


class CountUpdate(ABC):
    """An ``optimizer`` for ``fit_discriminative`` that works on the emissions' statistics."""

    @abstractmethod
    def check(self, emissions: Any) -> None:
        """Refuse emissions that it cannot update."""

    @abstractmethod
    def update(
        self, emissions: Any, wanted: Statistics, unwanted: Statistics, own: Statistics
    ) -> None:
        """Set the parameters in place."""


@dataclass(frozen=True, kw_only=True)
class CorrectiveCounts(CountUpdate):
    """Bahl's update of a table: EM's counts, plus ``gamma`` times the wanted less the unwanted.

    With the objective ``Corrective``, whose margin is the review's delta, it is his corrective
    training. No count falls by more than nine tenths in a step, so all stay positive.
    """

    gamma: float = 0.5

    def __post_init__(self) -> None:
        check_number("gamma", self.gamma, positive=True)

    def check(self, emissions: Any) -> None:
        if not isinstance(emissions, Categorical | Quantized):
            raise InputError(
                f"CorrectiveCounts is for tables of codes, not {type(emissions).__name__}."
            )

    def update(
        self, emissions: Any, wanted: Statistics, unwanted: Statistics, own: Statistics
    ) -> None:
        counts = wide(emissions.probabilities) * own["counts"].sum(-1, keepdim=True)
        change = self.gamma * (wanted["counts"] - unwanted["counts"])
        moved = change.any(-1, keepdim=True) & counts.any(-1, keepdim=True)
        emissions.table.update(
            (counts + change).maximum(counts / 10) * moved, emissions.probability_floor
        )


@dataclass(frozen=True, kw_only=True)
class ExtendedBaumWelch(CountUpdate):
    """Extended Baum-Welch with I-smoothing, for Gaussian mixtures and tables.

    Attributes:
        damping: The present parameters count for this many times the unwanted frames, and for at
            least twice what keeps a covariance positive.
        i_smoothing: EM's estimate counts for this many frames, in each Gaussian and each table.
    """

    damping: float = 2.0
    i_smoothing: float = 100.0

    def __post_init__(self) -> None:
        check_number("damping", self.damping, positive=True)
        check_number("i_smoothing", self.i_smoothing)

    def check(self, emissions: Any) -> None:
        if isinstance(emissions, Composite):
            for part in emissions.parts:
                self.check(part)
        elif type(emissions) is not GaussianMixture and not isinstance(
            emissions, Categorical | Quantized
        ):
            raise InputError(
                f"Extended Baum-Welch is for Gaussians and tables, not {type(emissions).__name__}."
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

    def _table(self, present: Tensor, wanted: Tensor, unwanted: Tensor, own: Tensor) -> Tensor:
        """The damping is each entry's own, so that one rare entry does not hold back its row."""
        present = wide(present)
        prior = self.i_smoothing * (own.sum(-1, keepdim=True) > 0)
        inertia = self.damping * unwanted + present * 1e-3
        gain = wanted + prior * _normalized(own) + inertia
        return present * gain / above_zero(unwanted + prior * present + inertia)

    def _gaussians(
        self, mixture: GaussianMixture, wanted: Statistics, unwanted: Statistics, own: Statistics
    ) -> Statistics:
        """The moments are about the present means, so the present Gaussian adds only its spread."""

        def each(values: Tensor, like: Tensor) -> Tensor:
            return values.view(*values.shape, *[1] * (like.ndim - 2))

        form, prior = FORMS[mixture.covariance], self.i_smoothing / own["count"].clamp(min=1.0)
        net = {
            x: wanted[x] - unwanted[x] + each(prior, own[x]) * own[x] for x in own if x != "mass"
        }
        spread = wide(mixture.covariances) / form.outer(wide(mixture.scale))

        def damped(weight: Tensor) -> Statistics:
            second = net["second"] + each(weight, spread) * spread
            return Statistics(count=net["count"] + weight, first=net["first"], second=second)

        # At least two frames, or the M-step would keep the covariance as if starved.
        weight = (self.damping * unwanted["count"]).clamp(
            min=2.0 * form.min_frames(mixture.n_features)
        )
        for _ in range(_DOUBLINGS):
            count, first, second = damped(weight / 2).values()
            scatter = each(count, second) * second - form.outer(first)
            full = scatter.ndim == 4
            positive = (
                torch.linalg.cholesky_ex(scatter).info == 0 if full else (scatter > 0).all(-1)
            )
            weight = weight.where(positive & (count > 0), 2 * weight)
        return damped(weight)
