"""Time derivatives of features."""

import torch
from torch import Tensor

from hmmtorch.component import Component
from hmmtorch.devices import wide
from hmmtorch.errors import check_count
from hmmtorch.features._torchaudio import torchaudio


class Deltas(Component):
    """Appends derivatives, each a regression over ``reach`` frames on either side.

    Args:
        order: 1 appends deltas, and 2 their deltas too.
    """

    def __init__(self, *, order: int = 2, reach: int = 2) -> None:
        super().__init__()
        self.order = check_count("order", order, minimum=0)
        self.reach = check_count("reach", reach)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """``(B, T, D)`` features as ``(B, T, D * (order + 1))``."""
        times = torch.arange(features.shape[1], device=features.device)
        # Each sequence's last frame stands for all that follow it, as it would alone.
        held = torch.minimum(times, lengths[:, None] - 1)[..., None].expand_as(features)
        compute_deltas = torchaudio().functional.compute_deltas
        parts = [wide(features)]  # TF32 and autocast would coarsen a float32 convolution.
        for _ in range(self.order):
            parts.append(compute_deltas(parts[-1].gather(1, held).mT, 2 * self.reach + 1).mT)
        return torch.cat(parts, -1).to(features.dtype)
