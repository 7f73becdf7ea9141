"""How badly a forced alignment fits its recording.

A frame's *deficit* is 0 if its state is the likeliest of all, and 1 if it is only average. That
ratio depends little on the recording's quality, unlike the likelihood itself.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hmmtorch.decoding.ngrams import Array
from hmmtorch.devices import to_device
from hmmtorch.emissions import Emission

_STEP = 8  # Every state is scored, so only at every so many frames.
_BLOCK = 2048
_WINDOW = 200  # Frames: a few words.
_POOR_DEFICIT = 0.2
_POOR_GARBAGE = 0.5


def _deficits(emissions: Emission, frames: Tensor, states: Tensor) -> Tensor:
    scores = emissions(frames[None])[0]
    best, own = scores.amax(1), scores.gather(1, states[:, None])[:, 0]
    return (best - own) / (best - scores.mean(1)).clamp(min=1e-3)


def misfits(
    emissions: Emission, frames: Tensor, states: Array, ignored: Array, garbage: Sequence[int]
) -> Iterator[float]:
    """Each row's misfit, where above 1 is poor: the larger of its worst window's mean deficit and
    its speech's share of ``garbage``, each over its threshold. Deficits skip ``ignored`` frames.
    In ``states`` ``(B, T)``, silence is numbered before garbage."""
    unknown = np.isin(states, garbage)
    shares = unknown.sum(1) / (states >= garbage[0]).sum(1).clip(min=1)
    sampled = (states >= 0) & ~unknown & ~ignored & (np.arange(states.shape[1]) % _STEP == 0)
    mask, own = (to_device(torch.from_numpy(x), frames.device) for x in (sampled, states[sampled]))
    blocks = zip(frames[mask].split(_BLOCK), own.split(_BLOCK), strict=True)
    deficits = torch.cat([_deficits(emissions, *block) for block in blocks]).cpu()
    for share, row in zip(shares, deficits.split(sampled.sum(1).tolist()), strict=True):
        size = min(len(row), _WINDOW // _STEP)
        worst = float(row.unfold(0, size, 1).mean(1).max()) if size else 0.0
        yield max(worst / _POOR_DEFICIT, float(share) / _POOR_GARBAGE)
