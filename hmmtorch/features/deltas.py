"""Time derivatives of features."""

import torch
from torch import Tensor

from hmmtorch.component import Component
from hmmtorch.devices import wide
from hmmtorch.errors import check_count
from hmmtorch.features._torchaudio import torchaudio


class Deltas(Component):
    """Appends time derivatives (delta features), estimated by linear regression.

    Args:
        order: 1 appends deltas, and 2 also appends delta-deltas.
        reach: The number of frames on each side of the regression window.
    """

    def __init__(self, *, order: int = 2, reach: int = 2) -> None:
        super().__init__()
        self.order = check_count("order", order, minimum=0)
        self.reach = check_count("reach", reach)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Extend ``features`` ``(B, T, D)`` of ``lengths`` frames to ``D * (order + 1)`` wide."""
        times = torch.arange(features.shape[1], device=features.device)
        # Repeat each sequence's last frame over its padding, so batching changes nothing.
        clamped = torch.minimum(times, lengths[:, None] - 1)[..., None].expand_as(features)
        compute_deltas = torchaudio().functional.compute_deltas
        parts = [wide(features)]  # TF32 and autocast would coarsen a float32 convolution.
        for _ in range(self.order):
            parts.append(compute_deltas(parts[-1].gather(1, clamped).mT, 2 * self.reach + 1).mT)
        return torch.cat(parts, -1).to(features.dtype)
