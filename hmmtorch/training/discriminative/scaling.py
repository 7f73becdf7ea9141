"""Choosing the acoustic scale from the data, where the default would leave the posteriors flat.

Per frame, the words of speech differ by several nats, but the classes of other series often by a
hundredth. If every posterior is near chance, a smooth loss is linear in the scores. It then rewards
widening the gap to easy rivals as much as mending an error, and training makes more errors.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

_FACTORS = 2 ** np.arange(0, 14, 0.5)
# The cross-entropy, as a fraction of the way from the best that any scale gives, up to chance.
_TOO_FLAT, _SHARP_ENOUGH = 0.6, 0.1


def sharpening(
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

    def loss(factor: float) -> float:
        return np.average(logsumexp(factor * leads, 1), weights=weights[usable])

    if (first := loss(1.0)) <= too_flat * chance:
        return 1.0
    losses = np.array([*map(loss, _FACTORS)])
    best = losses.min()
    if best >= chance or first <= best + too_flat * (chance - best):
        return 1.0
    return float(_FACTORS[np.argmax(losses <= best + _SHARP_ENOUGH * (chance - best))])
