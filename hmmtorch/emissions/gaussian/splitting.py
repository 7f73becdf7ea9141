"""Mixture splitting: new components from existing ones."""

from collections.abc import Callable

import torch
from torch import Tensor

_SPLIT_DISTANCE = 0.2  # In standard deviations, along each axis.


def split_into(
    slots: Tensor,
    means: Tensor,
    whitening: Tensor,
    weights: Tensor,
    colour: Callable[[Tensor, Tensor, Tensor], Tensor],
    generator: torch.Generator,
) -> Tensor:
    """Fill each of ``slots`` ``(S, M)`` by splitting its state's heaviest other component.

    ``means`` and ``whitening`` change in place, and the new weights are returned. The callback
    ``colour(states, components, noise)`` gives white noise those components' covariances.
    """
    weights = weights.masked_fill(slots, 0.0)
    for slot in range(slots.shape[1]):
        states = slots[:, slot].nonzero()[:, 0]
        source = weights[states].argmax(1)
        signs = torch.randn(len(states), means.shape[-1], generator=generator).sign()
        step = _SPLIT_DISTANCE * colour(states, source, signs)
        means[states, slot] = means[states, source] + step
        means[states, source] -= step
        if whitening.shape[1] > 1:
            whitening[states, slot] = whitening[states, source]
        weights[states, slot] = weights[states, source] = weights[states, source] / 2
    return weights
