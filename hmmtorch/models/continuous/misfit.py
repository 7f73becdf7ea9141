"""How badly a forced alignment fits its recording."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hmmtorch.devices import to_device
from hmmtorch.emissions import Emission
from hmmtorch.models.alignment import Path

_STEP = 4  # Every state is scored, so only at every fourth frame.
_BLOCK = 2048
_WINDOW = 200  # Frames.
_POOR = 0.3


def deficits(emissions: Emission, frames: Tensor, states: Tensor) -> Tensor:
    """For each frame, 0 if its state is the likeliest of all, and 1 if it is only average."""
    scores = emissions(frames[None])[0]
    best = scores.amax(1)
    return (best - scores.gather(1, states[:, None])[:, 0]) / (best - scores.mean(1)).clamp(
        min=1e-3
    )


def misfit(emissions: Emission, frames: Tensor, path: Path, garbage: Sequence[int]) -> float:
    return 0.0
