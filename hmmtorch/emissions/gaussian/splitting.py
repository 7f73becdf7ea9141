"""Making a mixture's components by splitting others."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from hmmtorch.emissions.gaussian.mixture import GaussianMixture

_SPLIT_DISTANCE = 0.2  # In standard deviations, along each axis.
_DEAD_OCCUPANCY = 0.5  # In frames.


def grow(mixture: "GaussianMixture", generator: torch.Generator) -> bool:
    """Double each state's components, up to ``n_components``, by splitting the heaviest."""
    active = mixture.mixing.allowed
    slots = ~active & ((~active).cumsum(1) <= active.sum(1, keepdim=True))
    if mixture.split_above:
        variances = mixture.covariances / mixture._form.outer(mixture.scale)
        variances = variances.diagonal(0, -2, -1) if variances.ndim == 4 else variances
        slots &= (mixture.weights * variances.mean(-1)).sum(1, keepdim=True) > mixture.split_above
    return _split_into(mixture, slots, generator)


def revive(mixture: "GaussianMixture", count: Tensor, generator: torch.Generator) -> bool:
    """Replace each dead component with half of its state's heaviest, if that has frames to
    spare."""
    rich = count.amax(1, keepdim=True) > 4 * mixture._form.min_frames(mixture.n_features)
    dead = mixture.mixing.allowed & (count < _DEAD_OCCUPANCY)
    return _split_into(mixture, dead & rich, generator)


@torch.no_grad()
def _split_into(mixture: "GaussianMixture", slots: Tensor, generator: torch.Generator) -> bool:
    """Fill each of ``slots`` ``(S, M)`` by splitting its state's heaviest other component."""
    if not slots.any():
        return False
    weights, location = mixture.weights.masked_fill(slots, 0.0), mixture.location
    for slot in range(mixture.n_components):
        states = slots[:, slot].nonzero()[:, 0]
        source = weights[states].argmax(1)
        signs = torch.randn(len(states), mixture.n_features, generator=generator).sign()
        factor = mixture._mixtures(None)[1][0, states, source]
        step = _SPLIT_DISTANCE * mixture._form.colour(factor, signs.to(factor))
        location[states, slot] = location[states, source] + step
        location[states, source] -= step
        if mixture.whitening.shape[1] > 1:
            mixture.whitening[states, slot] = mixture.whitening[states, source]
        weights[states, slot] = weights[states, source] = weights[states, source] / 2
    mixture.mixing.assign(weights)
    return True
