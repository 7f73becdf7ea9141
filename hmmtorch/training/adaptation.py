"""Adapting to a new speaker, by an affine transform of the features (fMLLR)."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch.batching.sequences import Sequences, lengths_of
from hmmtorch.emissions import GaussianMixture, Neural
from hmmtorch.emissions.gaussian.transforms import apply_fmllr
from hmmtorch.errors import InputError, check_count, check_number
from hmmtorch.models import Recognizer, Transcriber
from hmmtorch.models.speakers import Schedule, searched_states, speaker_transforms


def adaptable_mixture(model: Any) -> GaussianMixture:
    """Return the model's diagonal mixtures, or raise ``InputError`` if fMLLR cannot use them."""
    emissions = getattr(model, "emissions", None)
    if isinstance(emissions, Neural) and emissions.parts:
        emissions = emissions.parts[0]
    if type(emissions) is not GaussianMixture or emissions.covariance != "diagonal":
        raise InputError('Speaker adaptation needs a GaussianMixture with covariance="diagonal".')
    if model.missing != "error":
        raise InputError(f'Speaker adaptation needs missing="error", not {model.missing!r}.')
    if (size := emissions.n_features) == getattr(model, "n_inputs", None):
        raise InputError(
            f"This model projects {size} features to {size}, so adapted frames would be taken for "
            "its input. Use another n_projected, or only its own speaker_adaptive."
        )
    return emissions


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
    mixture, speakers = adaptable_mixture(model), [0] * len(lengths_of(sequences))
    batches = model.batches(sequences, labels, speakers=speakers)
    check_number("prior_frames", prior_frames, positive=True)
    schedule = Schedule([(None, 1)] * check_count("n_iter", n_iter), prior_frames)
    align = functools.partial(
        searched_states, search=model.best_states, n_states=mixture.total_states, progress=False
    )
    (transform,) = speaker_transforms(mixture, batches, align, schedule, progress=False)
    adapted = batches.unpadded([apply_fmllr(mixture, transform, x.frames) for x in batches])
    for frames in adapted if hasattr(model, "projection") else ():
        vars(frames)["is_adapted"] = True  # So that the model knows them to be projected.
    return adapted
