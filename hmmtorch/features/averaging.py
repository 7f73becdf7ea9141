"""Lowering the frame rate."""

from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.batching.batches import length_mask
from hmmtorch.component import Component
from hmmtorch.errors import check_count


class FrameAveraging(Component):
    """Replaces each run of ``n_frames`` frames with its mean. The last run may be shorter."""

    def __init__(self, *, n_frames: int = 2) -> None:
        super().__init__()
        self.n_frames = check_count("n_frames", n_frames)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Downsample ``features`` ``(B, T, D)``, and return them with their new ``lengths``."""
        features = pad(features, (0, 0, 0, -features.shape[1] % self.n_frames))
        mask = length_mask(lengths, features.shape[1])[..., None]
        total = (features * mask).unflatten(1, (-1, self.n_frames)).sum(2)
        count = mask.unflatten(1, (-1, self.n_frames)).sum(2)
        return total / count.clamp(min=1), (lengths - 1) // self.n_frames + 1
