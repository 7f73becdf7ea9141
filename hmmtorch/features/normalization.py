"""Cepstral mean normalisation, which removes the channel's effect from the features."""

from torch import Tensor

from hmmtorch.batching.batches import length_mask
from hmmtorch.component import Component
from hmmtorch.errors import check_flag, check_number


class MeanNormalization(Component):
    """Cepstral mean normalisation per utterance, with the mean shrunk towards zero.

    The mean of one short word depends on the word as well as the channel. So only a fraction
    ``T / (T + prior_frames)`` of it is subtracted from an utterance of ``T`` frames.

    Args:
        prior_frames: The strength of the shrinkage, in frames. 0 subtracts the whole mean.
        energy: If False, ``FrontEnd`` does not normalise the energy feature.
    """

    def __init__(self, *, prior_frames: float = 60.0, energy: bool = True) -> None:
        super().__init__()
        self.prior_frames = check_number("prior_frames", prior_frames)
        self.energy = check_flag("energy", energy)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Normalise padded ``features`` ``(B, T, D)`` that have ``lengths`` frames."""
        total = (features * length_mask(lengths, features.shape[1])[..., None]).sum(1, keepdim=True)
        return features - total / (lengths + self.prior_frames)[:, None, None]

    def offset_of(self, normalized: Tensor) -> Tensor:
        """Internal: the offset removed from one sequence ``(T, D)``. 0 if ``prior_frames`` is 0."""
        total = normalized.double().sum(0)
        return (total / self.prior_frames if self.prior_frames else 0 * total).to(normalized)
