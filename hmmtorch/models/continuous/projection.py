"""A transcriber's feature transform: splicing, a projection, and adaptation to each speaker."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.batching.sequences import Sequences, as_frames
from hmmtorch.devices import at_least_float32, to_device
from hmmtorch.emissions import GaussianMixture
from hmmtorch.emissions.base import find_non_finite
from hmmtorch.errors import InputError, check_count, check_flag
from hmmtorch.models import speakers

# Unadapted speech is recognised badly, so a rough transform comes first.
_WITHOUT_LABELS = speakers.Schedule([(6_000, 3), (30_000, 3)])
_WITH_LABELS = speakers.Schedule([(10_000, 1)])


def spliced(frames: Tensor, reach: int) -> Tensor:
    """Each of ``frames`` ``(..., T, D)`` with ``reach`` neighbours on each side, in time order."""
    times, offsets = torch.arange(frames.shape[-2]), torch.arange(-reach, reach + 1)
    rows = (times[:, None] + offsets).clamp(0, len(times) - 1)
    joined = frames.index_select(-2, to_device(rows, frames.device).flatten())
    return joined.view(*frames.shape[:-1], len(offsets) * frames.shape[-1])


def differences(n_features: int, reach: int) -> Tensor:
    """The projection of spliced frames onto the middle one, its deltas, their deltas and so on."""
    offsets = np.arange(-reach, reach + 1)
    rows = [1.0 * (offsets == 0)]
    for order in range(1, len(offsets)):
        inside = abs(offsets) <= 2 * order
        polynomials = np.linalg.qr(np.vander(offsets[inside], order + 1, increasing=True))[0]
        rows.append(np.pad(polynomials[:, -1], (len(offsets) - inside.sum()) // 2))
    return torch.from_numpy(np.kron(rows, np.eye(n_features))).to(torch.get_default_dtype())


def projected(source: Sequences, matrix: Tensor, reach: int) -> speakers.Mapped:
    """The sequences of ``source``, spliced with ``reach`` neighbours, times ``matrix``."""
    matrix, width = at_least_float32(matrix.detach()).clone(), matrix.shape[1] // (2 * reach + 1)

    def read(index: int) -> Tensor:
        frames = as_frames(source[index], index, width).to(matrix.dtype)
        if frames.is_cpu and (fault := find_non_finite(frames[None])):  # Splicing would spread it.
            raise InputError(f"sequences[{index}], frame {fault[0].nonzero()[0, 1]}: {fault[1]}")
        return spliced(to_device(frames, matrix.device), reach) @ matrix.T

    return speakers.Mapped(source, read)


class Projection(nn.Module):
    """Splices and projects frames. Until it is trained, it gives each frame and its deltas.

    It keeps ``n_outputs`` features. The other arguments are ``LargeVocabularyTranscriber``'s.
    """

    matrix: Tensor
    smeared_frames = 2  # Windows and splicing let speech show in the silence beside it.

    def __init__(self, n_inputs: int, n_outputs: int, splice: int, speaker_adaptive: bool) -> None:
        super().__init__()
        self.n_inputs = check_count("n_inputs", n_inputs)
        self.splice = check_count("splice", splice, minimum=0)
        self.speaker_adaptive = check_flag("speaker_adaptive", speaker_adaptive)
        if n_outputs > (most := n_inputs * (2 * splice + 1)):
            raise InputError(
                f"The projected features must number at most the {most} spliced ones, but there "
                f"are {n_outputs}. Lower the emissions' n_features, or raise splice."
            )
        self.register_buffer("matrix", differences(n_inputs, splice)[:n_outputs])

    def forward(self, sequences: Sequences, _speakers: object = None) -> speakers.Mapped:
        """The projection alone, which is the same for every speaker."""
        return projected(sequences, self.matrix, self.splice)

    def is_applied(self, sequences: Sequences) -> bool:
        """Return True if ``sequences`` are transformed already, which their type says. ``adapt``
        alone returns them as plain tensors, and only if they cannot be mistaken for input."""
        if isinstance(sequences, speakers.Mapped):
            return True
        applied = as_frames(sequences[0], 0).shape[1] == len(self.matrix) != self.n_inputs
        if applied and not getattr(sequences[0], "is_adapted", False):
            warnings.warn(
                f"The sequences have {len(self.matrix)} features, but the model's input has "
                f"{self.n_inputs}. They are taken to be projected already, as by adapt().",
                stacklevel=2,
            )
        return applied

    def adapted(
        self,
        batches: Batches,
        mixture: GaussianMixture,
        search: Callable[[Batch], Tensor],
        first: int,
    ) -> Batches:
        """Projected ``batches``, with each speaker's frames moved to suit ``mixture``.

        Args:
            search: Gives a batch's states, from its transcripts or from a first pass.
            first: The first state of speech. Silence and garbage say little about a speaker.
        """

        def align(chosen: Batches) -> speakers.FrameStates:
            found = speakers.searched_states(chosen, search, mixture.n_states, progress=True)
            return found.from_state(first)

        schedule = _WITHOUT_LABELS if batches.transcripts is None else _WITH_LABELS
        transforms = speakers.speaker_transforms(mixture, batches, align, schedule, progress=True)
        return speakers.adapted(mixture, batches, transforms)
