"""Adapting to a new speaker, by an affine transform of the features (fMLLR)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch
from hmmtorch.batching.sequences import Sequences
from hmmtorch.devices import compute_dtype, wide
from hmmtorch.emissions import GaussianMixture, Neural, Statistics
from hmmtorch.errors import InputError, check_count, check_number
from hmmtorch.models import Recognizer, Transcriber

_SWEEPS = 10  # Passes over the transform's rows per iteration.


def adaptable_mixture(model: Any) -> GaussianMixture:
    """The diagonal mixtures that a speaker's transform is fitted to."""
    emissions = getattr(model, "emissions", None)
    emissions = (
        emissions.parts[0] if isinstance(emissions, Neural) and emissions.parts else emissions
    )
    if type(emissions) is not GaussianMixture or emissions.covariance != "diagonal":
        raise InputError('Speaker adaptation needs a GaussianMixture with covariance="diagonal".')
    if model.missing != "error":
        raise InputError(f'Speaker adaptation needs missing="error", not {model.missing!r}.')
    return emissions


def _accumulate(model: Recognizer | Transcriber, batch: Batch, frames: Tensor) -> Statistics:
    """fMLLR statistics of the standardised ``batch.frames``, aligned using adapted ``frames``."""
    mixture, states = adaptable_mixture(model), model.best_states(batch._replace(frames=frames))
    states, aligned = states.clamp(min=0).flatten(), (states >= 0).flatten()
    x, y = (
        ((wide(part) - mixture.center) / mixture.scale).flatten(0, 1)
        for part in (batch.frames, frames)
    )
    means, precisions = wide(mixture.location[states]), (2 * mixture.whitening).exp()[states]
    log_constants = (mixture.mixing() + mixture.whitening.sum(-1))[states]
    components = log_constants - ((y[:, None] - means).square() * precisions).sum(-1) / 2
    weights = (components.softmax(-1) * aligned[:, None])[..., None] * precisions
    extended = torch.nn.functional.pad(x, (0, 1), value=1.0)
    return Statistics(
        count=wide(aligned.sum()),
        linear=(weights * means).sum(1).T @ extended,
        quadratic=torch.stack([(extended.T * row) @ extended for row in weights.sum(1).T]),
    )


def _maximize(sums: Statistics, transform: Tensor, prior_frames: float) -> Tensor:
    """Gales's row-by-row update. The prior is pseudo-frames for which the identity is optimal."""
    size = len(transform)
    identity = torch.eye(size + 1, dtype=transform.dtype, device=transform.device)
    # The pseudo-frames have unit variance, of which the fraction `within` is within-Gaussian.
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
    """Adapt one speaker's features with the maximum-likelihood affine transform (fMLLR).

    Args:
        model: A trained recognizer or transcriber with diagonal Gaussians. It is not changed.
        sequences: The speaker's ``(T, D)`` sequences.
        labels: Their labels or transcripts. By default adaptation is unsupervised: each iteration
            uses the model's own hypotheses.
        n_iter: Iterations of alignment and re-estimation of the transform.
        prior_frames: The weight, in frames, of a prior at the identity transform. This much data
            moves the transform half way.

    Returns:
        The transformed sequences, to be scored by ``model`` like any others.

    Example:
        >>> import torch, hmmtorch as ht
        >>> x = torch.linspace(0, 1, 50)[:, None]
        >>> model = ht.Recognizer(ht.HMM(ht.GaussianMixture(2, 1), "left_to_right"), ["up", "down"])
        >>> _ = ht.fit(model, [x, 1 - x], ["up", "down"])
        >>> adapted = ht.adapt(model, [x + 0.2, 1.2 - x], prior_frames=1)  # An offset of 0.2.
        >>> round(adapted[0].mean().item(), 1)
        0.5
    """
    mixture, batches = adaptable_mixture(model), model.batches(sequences, labels)
    check_number("prior_frames", prior_frames, positive=True)
    transform = wide(torch.eye(mixture.n_features, mixture.n_features + 1, device=model.device))

    def apply(frames: Tensor) -> Tensor:
        standard = (wide(frames) - mixture.center) / mixture.scale
        adapted = standard @ transform[:, :-1].T + transform[:, -1]
        return (mixture.center + mixture.scale * adapted).to(compute_dtype(mixture.location))

    def accumulate(batch: Batch) -> Statistics:
        return _accumulate(model, batch, apply(batch.frames))

    for _ in range(check_count("n_iter", n_iter)):
        transform = _maximize(Statistics.total(map(accumulate, batches)), transform, prior_frames)
    return batches.unpadded([apply(batch.frames) for batch in batches])
