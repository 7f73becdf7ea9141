"""A network's feature transform: each speaker's mean is removed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.batching.sequences import Sequences, as_frames, lengths_of
from hmmtorch.component import Component
from hmmtorch.devices import to_device
from hmmtorch.errors import InputError, check_count
from hmmtorch.models.speakers import Mapped

_PRIOR_FRAMES = 50  # Of the training mean. The mean of a word or two is not its speaker's.


def speaker_numbers(speakers: Sequence[Any]) -> NDArray[np.int64]:
    """Each sequence's speaker, from 0. One whose speaker is None is a speaker by itself."""
    numbers: dict[Any, int] = {}
    keys = (index if name is None else str(name) for index, name in enumerate(speakers))
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)


class SpeakerNormalization(Component):
    """Subtracts each speaker's mean from ``n_inputs`` features, and scales them to unit variance
    as measured on the training data."""

    center: Tensor
    scale: Tensor
    smeared_frames = 0

    def __init__(self, n_inputs: int) -> None:
        super().__init__()
        self.n_inputs = check_count("n_inputs", n_inputs)
        self.register_buffer("center", torch.zeros(n_inputs))
        self.register_buffer("scale", torch.ones(n_inputs))

    def _moments(self, sequences: Sequences, speakers: NDArray[np.int64]) -> NDArray[np.float64]:
        """Each speaker's count, sum and sum of squares, ``(3, speakers, D)``. A frame that is not
        finite is left out here, so that it is reported in its own sequence alone."""
        moments = np.zeros((3, speakers.max() + 1, self.n_inputs))
        for index, speaker in enumerate(speakers.tolist()):
            frames = as_frames(sequences[index], index, self.n_inputs).detach().cpu().double()
            values = frames.nan_to_num(0.0, 0.0, 0.0).numpy()
            moments[0, speaker] += len(values)
            moments[1:, speaker] += values.sum(0), np.square(values).sum(0)
        return moments

    def fit(self, sequences: Sequences, speakers: NDArray[np.int64]) -> None:
        counts, sums, squares = self._moments(sequences, speakers)
        variance = (squares - sums**2 / counts.clip(min=1)).sum(0) / counts.sum(0)
        self.center.copy_(torch.from_numpy(sums.sum(0) / counts.sum(0)))
        varies = variance > 1e-12 * squares.sum(0) / counts.sum(0)
        self.scale.copy_(torch.from_numpy(np.sqrt(np.where(varies, variance, 1.0))))

    def means(self, sequences: Sequences, speakers: NDArray[np.int64]) -> Tensor:
        """What is subtracted from the frames of each speaker, ``(speakers, D)``."""
        counts, sums, _ = self._moments(sequences, speakers)
        prior = _PRIOR_FRAMES * self.center.double().numpy(force=True)
        means = torch.from_numpy((sums + prior) / (counts + _PRIOR_FRAMES))
        return to_device(means.to(self.center.dtype), self.center.device)

    def forward(self, sequences: Sequences, speakers: Sequence[Any]) -> Mapped:
        if len(speakers) != (n := len(lengths_of(sequences))):
            raise InputError(f"There are {n} sequences but {len(speakers)} speakers.")
        numbers = speaker_numbers(speakers)
        means = self.means(sequences, numbers)

        def read(index: int) -> Tensor:
            frames = as_frames(sequences[index], index, self.n_inputs).to(means.dtype)
            return (to_device(frames, means.device) - means[numbers[index]]) / self.scale

        return Mapped(sequences, read)

    def is_applied(self, sequences: Sequences) -> bool:
        return isinstance(sequences, Mapped)
