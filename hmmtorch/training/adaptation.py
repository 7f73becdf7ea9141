"""Adapting to a new speaker, by an affine transform of the features (fMLLR)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch
from hmmtorch.batching.sequences import Sequences
from hmmtorch.devices import wide
from hmmtorch.emissions import GaussianMixture, Neural, Statistics
from hmmtorch.errors import InputError, check_count, check_number
from hmmtorch.models import Recognizer, Transcriber

_SWEEPS = 10


def gaussians_of(model: Any) -> GaussianMixture:
    """The diagonal mixtures that a speaker's transform is fitted to."""
    emissions = getattr(model, "emissions", None)
    emissions = (
        emissions.parts[0] if isinstance(emissions, Neural) and emissions.parts else emissions
    )
    if type(emissions) is not GaussianMixture or emissions.covariance != "diagonal":
        raise InputError("Adapting to a speaker needs Gaussian mixtures with diagonal covariances.")
    if model.missing != "error":
        raise InputError("A model that takes missing values cannot be adapted to a speaker.")
    return emissions


def _accumulate(model: Recognizer | Transcriber, batch: Batch, frames: Tensor) -> Statistics:
    """Sums over the standardised ``batch.frames``, aligned as their adapted ``frames`` are."""
    mixture, states = gaussians_of(model), model.best_states(batch._replace(frames=frames))
    states, inside = states.clamp(min=0).flatten(), (states >= 0).flatten()
    x, y = (
        ((wide(part) - mixture.center) / mixture.scale).flatten(0, 1)
        for part in (batch.frames, frames)
    )
    means, precisions = wide(mixture.location[states]), (2 * mixture.whitening).exp()[states]
    peaks = (mixture.mixing() + mixture.whitening.sum(-1))[states]
    components = peaks - ((y[:, None] - means).square() * precisions).sum(-1) / 2
    shares = (components.softmax(-1) * inside[:, None])[..., None] * precisions
    extended = torch.nn.functional.pad(x, (0, 1), value=1.0)
    return Statistics(
        count=wide(inside.sum()),
        linear=(shares * means).sum(1).T @ extended,
        quadratic=torch.stack([(extended.T * row) @ extended for row in shares.sum(1).T]),
    )


def _maximize(sums: Statistics, transform: Tensor, prior_frames: float) -> Tensor:
    """Gales's update, a row at a time. The prior is that many frames for which nothing is best."""
    size = len(transform)
    identity = torch.eye(size + 1, dtype=transform.dtype, device=transform.device)
    # Such frames have a unit variance, of which the share `within` lies within a Gaussian.
    within = (sums["count"] / sums["quadratic"][:, -1, -1]).nan_to_num(1.0)[:, None]
    count = sums["count"] + prior_frames
    linear = sums["linear"] + prior_frames * (1 / within - 1) * identity[:size]
    inverses = torch.linalg.inv(sums["quadratic"] + prior_frames * identity / within[..., None])
    transform = transform.clone()
    for row in list(range(size)) * _SWEEPS:
        cofactors = torch.linalg.solve(transform[:, :size], identity[row, :size])
        along, rest = inverses[row, :, :size] @ cofactors, inverses[row] @ linear[row]
        a, b = cofactors @ along[:size], cofactors @ rest[:size]
        transform[row] = rest + along * ((b.square() + 4 * a * count).sqrt() - b) / (2 * a)
    return transform


@torch.no_grad()
def adapt(
    model: Recognizer | Transcriber,
    sequences: Sequences,
    labels: Sequence[Any] | None = None,
    *,
    n_iter: int = 6,
    prior_frames: float = 500.0,
) -> list[Tensor]:
    """One speaker's sequences, under the affine transform that makes them most likely.

    The recognizer is not changed, and scores the result as it would any sequences.

    Args:
        labels: By default, each iteration takes the recognizer's own decisions.
        prior_frames: How many frames it takes to move the transform half way from none.
    """
    mixture, batches = gaussians_of(model), model.batches(sequences, labels)
    check_number("prior_frames", prior_frames, positive=True)
    transform = wide(torch.eye(mixture.n_features, mixture.n_features + 1, device=model.device))

    def apply(frames: Tensor) -> Tensor:
        standard = (wide(frames) - mixture.center) / mixture.scale
        moved = standard @ transform[:, :-1].T + transform[:, -1]
        return (mixture.center + mixture.scale * moved).to(mixture.location.dtype)

    def accumulate(batch: Batch) -> Statistics:
        return _accumulate(model, batch, apply(batch.frames))

    for _ in range(check_count("n_iter", n_iter)):
        transform = _maximize(Statistics.total(map(accumulate, batches)), transform, prior_frames)
    return batches.unpadded([apply(batch.frames) for batch in batches])
