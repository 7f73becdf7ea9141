"""Removing the channel from an utterance's features."""

from torch import Tensor

from hmmtorch.batching.batches import length_mask
from hmmtorch.component import Component
from hmmtorch.errors import check_flag, check_number


class MeanNormalization(Component):
    """Subtracts some of each utterance's mean.

    The mean of one short word holds the word as well as the microphone. So a share
    ``T / (T + prior_frames)`` of it is removed, which grows with the utterance's ``T`` frames.

    Args:
        energy: If False, a front end leaves the energy as it is, relative to its peak.
    """

    def __init__(self, *, prior_frames: float = 60.0, energy: bool = True) -> None:
        super().__init__()
        self.prior_frames = check_number("prior_frames", prior_frames)
        self.energy = check_flag("energy", energy)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        total = (features * length_mask(lengths, features.shape[1])[..., None]).sum(1, keepdim=True)
        return features - total / (lengths + self.prior_frames)[:, None, None]
