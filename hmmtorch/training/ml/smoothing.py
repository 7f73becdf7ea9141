"""Smoothing discrete and semi-continuous emission probabilities, where the data is sparse."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hmmtorch.batching.batches import Batches
from hmmtorch.devices import clamp_positive
from hmmtorch.emissions import Categorical, Quantized, SemiContinuous, Statistics
from hmmtorch.errors import InputError, check_count
from hmmtorch.models import HMMStack
from hmmtorch.training.passes import gather

_ITERATIONS = 50


def check_discrete(emissions: object, setting: str, *, hard: bool = False) -> None:
    """Require discrete or semi-continuous emissions. With ``hard``, soft quantisation fails too."""
    soft = isinstance(emissions, Quantized) and emissions.temperature > 0
    if hard and (soft or isinstance(emissions, SemiContinuous)):
        raise InputError(
            f"{setting} needs hard quantisation, not SemiContinuous or a temperature above 0."
        )
    if not isinstance(emissions, Categorical | Quantized):
        got = type(emissions).__name__
        raise InputError(f"{setting} is for discrete and semi-continuous emissions, not {got}.")


def floor_unseen_counts(statistics: Statistics, factor: float) -> Statistics:
    """Give unseen symbols their state's lowest count over ``factor`` (Peinado et al., 4)."""
    counts = statistics["counts"]
    rarest = counts.where(counts > 0, torch.inf).amin(-1, keepdim=True).nan_to_num(posinf=0.0)
    return Statistics(statistics, counts=counts.where(counts > 0, rarest / factor))


def _estimates(counts: Tensor, n_models: int) -> Tensor:
    """From counts ``(blocks, states, ..., symbols)``: the distributions of the state, of its whole
    model, and the uniform one, along a new first axis."""
    by_model = counts.unflatten(1, (n_models, -1))
    pooled = by_model.sum(2, keepdim=True).expand_as(by_model).flatten(1, 2)
    weights = torch.stack([counts, pooled, torch.ones_like(counts)])
    return weights / clamp_positive(weights.sum(-1, keepdim=True))


def interpolation_weights(blocks: Tensor, n_models: int) -> Tensor:
    """Each state's weights for :func:`_estimates` that best predict every block from the others."""
    estimates = _estimates((blocks.sum(0) - blocks).clamp(min=0), n_models)
    weights = torch.ones_like(estimates[:, :1, ..., :1])
    for _ in range(_ITERATIONS):
        weighted = weights * estimates
        expected = (blocks * weighted / weighted.sum(0)).sum((1, -1), keepdim=True) + 1e-10
        weights = expected / expected.sum(0)
    return weights


@dataclass(frozen=True, kw_only=True)
class DeletedInterpolation:
    """After EM, interpolate each state's symbol distribution with its word's and with a uniform one
    (Jelinek and Mercer's method; Juang and Rabiner, section 3.4).

    Attributes:
        n_blocks: The number of blocks of data that are held out in turn. They are whole speakers if
            there are that many.
    """

    n_blocks: int = 4

    def __post_init__(self) -> None:
        check_count("n_blocks", self.n_blocks, minimum=2)

    @torch.no_grad()
    def run(self, model: HMMStack, batches: Batches, progress: bool) -> None:
        """Smooth ``model`` in place, using counts from ``batches``. ``progress`` shows bars."""

        def accumulate(block: int) -> Statistics:
            part = batches.subset(np.flatnonzero(numbers % self.n_blocks == block))
            return gather(part, model.accumulate, "Smoothing", progress)["emissions"]

        numbers = batches.speakers
        if numbers.max() + 1 < self.n_blocks:  # Too few speakers: assign sequences round-robin.
            owners = numbers if batches.models is None else batches.models
            numbers = owners.argsort(kind="stable").argsort()
        parts = [accumulate(block) for block in range(self.n_blocks)]
        blocks, n_models = torch.stack([part["counts"] for part in parts]), model.emissions.n_models
        estimates = _estimates(blocks.sum(0, keepdim=True), n_models)
        mixed = (interpolation_weights(blocks, n_models) * estimates).sum((0, 1))
        seen = blocks.sum((0, -1))[..., None] > 0
        model.update_emissions(Statistics(Statistics.total(parts), counts=mixed * seen))
