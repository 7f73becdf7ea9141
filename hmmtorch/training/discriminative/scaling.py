"""Choosing the acoustic scale from the data, where the default would leave the posteriors flat.

Per frame, the words of speech differ by several nats, but the classes of other series often by a
hundredth. If every posterior is near chance, a smooth loss is linear in the scores. It then rewards
widening the gap to easy rivals as much as mending an error, and training makes more errors.
"""

import math
from itertools import chain

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.batching.batches import Batches
from hmmtorch.models import Classifier

_SAMPLED_SCORES = 1 << 20
_FACTORS = 2 ** np.arange(0, 14, 0.5)
# The cross-entropy, as a fraction of the way from the best that any scale gives, up to chance.
_TOO_FLAT, _SHARP_ENOUGH = 0.6, 0.1


@torch.no_grad()
def suit_scale(model: Classifier, batches: Batches, always: bool) -> list[Tensor | None]:
    """Raise the model's acoustic scale if need be. Returns the scores, under the new scale, of the
    batches that it sampled, and None for the rest."""
    model.eval()
    stride = 1 + len(batches.lengths) * len(model.labels) // _SAMPLED_SCORES
    known = [
        (None if number % stride else model.hypothesis_scores(batch), batch.indices)
        for number, batch in enumerate(batches)
    ]
    own = [(x.numpy(force=True), indices) for x, indices in known if x is not None]
    shards = batches.process_group.all_gather([own])
    scores, indices = map(np.concatenate, zip(*chain(*shards), strict=True))
    weights = np.ones(len(indices)) if batches.weights is None else batches.weights[indices]
    factor = _sharpening(scores, np.asarray(batches.targets)[indices], weights, always=always)
    model.acoustic_scale.mul_(factor)
    return [None if x is None else factor * x for x, _ in known]


def _sharpening(
    scores: NDArray[np.float64],
    targets: NDArray[np.int64],
    weights: NDArray[np.float64],
    *,
    always: bool,
) -> float:
    """What to multiply the training sequences' ``scores`` ``(N, words)`` by: 1 or more.

    Gradient steps gain from somewhat flat posteriors, so only very flat ones are sharpened, unless
    ``always``, as updates from counts need.
    """
    too_flat = _SHARP_ENOUGH if always else _TOO_FLAT
    own = np.take_along_axis(scores, targets[:, None], 1)
    usable = np.isfinite(own[:, 0]) & (weights > 0)
    if not usable.any():
        return 1.0
    leads, chance = scores[usable] - own[usable], math.log(scores.shape[1])
    top = leads.max(1)
    gaps, shares = (leads.T - top).copy(), weights[usable] / weights[usable].sum()

    def loss(factor: float) -> float:
        return shares @ (factor * top + np.log(np.exp(factor * gaps).sum(0)))

    if (first := loss(1.0)) <= too_flat * chance:
        return 1.0
    losses = np.array([*map(loss, _FACTORS.tolist())])
    best = losses.min()
    if best >= chance or first <= best + too_flat * (chance - best):
        return 1.0
    return float(_FACTORS[np.argmax(losses <= best + _SHARP_ENOUGH * (chance - best))])
