"""Time derivatives of features."""

import torch
from torch import Tensor

from hmmtorch.component import Component
from hmmtorch.devices import wide
from hmmtorch.errors import check_count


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
        """Map ``features`` ``(B, T, D)`` with ``lengths`` to ``(B, T, D * (order + 1))``."""
        (n_batch, n_frames, _), reach = features.shape, self.reach
        times = torch.arange(-reach, n_frames + reach, device=features.device).clamp(min=0)
        # Each sequence's first and last frames are repeated, so batching changes nothing.
        firsts = n_frames * torch.arange(n_batch, device=features.device)[:, None]
        rows = (firsts + torch.minimum(times, lengths[:, None] - 1)).flatten()
        parts, norm = [wide(features)], 2 * sum(k * k for k in range(reach + 1))
        for _ in range(self.order):
            padded = parts[-1].flatten(0, 1).index_select(0, rows).unflatten(0, (n_batch, -1))
            parts.append(slope := torch.zeros_like(parts[-1]))
            for k in range(1, reach + 1):
                later, earlier = (padded.narrow(1, reach + x, n_frames) for x in (k, -k))
                slope.add_(later - earlier, alpha=k / norm)
        return torch.cat([x.to(features.dtype) for x in parts], -1)
