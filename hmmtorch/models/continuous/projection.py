"""Spliced and projected frames, and each speaker's transform of them."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.batching.sequences import Sequences, as_frames, lengths_of
from hmmtorch.devices import at_least_float32, to_device, wide
from hmmtorch.emissions import GaussianMixture, Statistics
from hmmtorch.emissions.gaussian.transforms import apply_fmllr, fmllr_statistics, update_fmllr
from hmmtorch.progress import track

_PRIOR_FRAMES = 200.0
_SPEAKERS_AT_ONCE = 32
_FRAMES_PER_SPEAKER = 30_000  # More do not improve a transform.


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


class Projected(Sequence[Tensor]):
    """The sequences of ``source``, transformed as they are read.

    Args:
        matrix: Multiplies the frames, spliced with ``reach`` neighbours.
        transforms: Then each sequence's affine transform, ``(D, D + 1)``.
    """

    def __init__(
        self,
        source: Sequences,
        matrix: Tensor,
        reach: int,
        transforms: Sequence[Tensor] | None = None,
    ) -> None:
        self.source, self.lengths, self._reach = source, lengths_of(source).tolist(), reach
        self._matrix, self._transforms = at_least_float32(matrix.detach()).clone(), transforms

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            transforms = self._transforms and self._transforms[index]
            return Projected(self.source[index], self._matrix, self._reach, transforms)
        width = self._matrix.shape[1] // (2 * self._reach + 1)
        frames = as_frames(self.source[index], index, width).to(self._matrix.dtype)
        frames = spliced(to_device(frames, self._matrix.device), self._reach) @ self._matrix.T
        if self._transforms is None:
            return frames
        return torch.addmm(
            self._transforms[index][:, -1], frames, self._transforms[index][:, :-1].T
        )

    def with_transforms(self, transforms: Sequence[Tensor] | None) -> "Projected":
        return Projected(self.source, self._matrix, self._reach, transforms)


class FrameLabels:
    """A number for each frame of a corpus, or -1, kept in a temporary file."""

    def __init__(self, lengths: NDArray[np.int64]) -> None:
        self._lengths, self._starts = lengths, 4 * (lengths.cumsum() - lengths)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.written = np.zeros(len(lengths), bool)

    def write(self, indices: Iterable[int], rows: Iterable[NDArray[Any] | None]) -> None:
        for index, row in zip(indices, rows, strict=True):
            self.written[index] = row is not None
            if row is not None:
                self._file.seek(self._starts[index])
                self._file.write(row.astype(np.int32).tobytes())

    def read(self, batch: Batch) -> NDArray[np.int32]:
        """``(B, T)``, with -1 for padding and for a sequence that has none."""
        labels = np.full(batch.frames.shape[:2], -1, np.int32)
        for row, index in zip(labels, batch.indices, strict=True):
            if self.written[index]:
                self._file.seek(self._starts[index])
                self._file.readinto(row[: self._lengths[index]].data)
        return labels


def speaker_samples(batches: Batches, n_frames: int = _FRAMES_PER_SPEAKER) -> list[Any]:
    """For each speaker, evenly spaced sequences that together have about ``n_frames``."""

    def sample(own: NDArray[np.int64]) -> NDArray[np.int64]:
        count = min(len(own), math.ceil(n_frames / max(1, batches.lengths[own].mean())))
        return own[np.arange(count) * len(own) // count]

    order = np.argsort(batches.speakers, kind="stable")
    return list(map(sample, np.split(order, np.bincount(batches.speakers).cumsum()[:-1])))


@torch.no_grad()
def speaker_transforms(
    mixture: GaussianMixture,
    batches: Batches,
    members: list[NDArray[np.int64]],
    aligned: NDArray[np.bool_],
    states_of: Callable[[Batch], NDArray[Any]],
    progress: bool,
    n_iter: int = 3,
) -> list[Tensor]:
    """For each sequence, its speaker's fMLLR transform of the frames of ``batches``.

    Args:
        members: Each speaker's sequences to estimate it from.
        aligned: Which sequences this process has states for.
        states_of: Gives a batch's states ``(B, T)``, with -1 for the frames to ignore.
    """
    device, size = mixture.center.device, mixture.n_features
    identity = wide(torch.eye(size, size + 1, device=device))

    def gather(indices: NDArray[np.int64]) -> tuple[Tensor, Tensor]:
        """One speaker's frames, thinned if a recording is long, and their states."""
        step = 1 + int(batches.lengths[indices].sum()) // (2 * _FRAMES_PER_SPEAKER)
        parts = [(identity[:0, :-1].float(), identity.new_zeros(0, dtype=torch.int64))]
        for batch in batches.of(indices[aligned[indices]]):
            states = to_device(torch.from_numpy(states_of(batch)), device)[:, ::step].long()
            parts.append((batch.frames[:, ::step][states >= 0], states[states >= 0]))
        return torch.cat([x for x, _ in parts]), torch.cat([y for _, y in parts])

    def statistics(frames: Tensor, states: Tensor, transform: Tensor) -> Statistics:
        adapted = apply_fmllr(mixture, transform, frames)
        return fmllr_statistics(mixture, frames, adapted, states, torch.ones_like(states))

    found: list[Tensor] = []
    for first in track(range(0, len(members), _SPEAKERS_AT_ONCE), "Adapting", show=progress):
        data = list(map(gather, members[first : first + _SPEAKERS_AT_ONCE]))
        transforms = identity.expand(len(data), -1, -1)
        for _ in range(n_iter):
            sums = [statistics(*x, y) for x, y in zip(data, transforms, strict=True)]
            batches.team.all_reduce(x for part in sums for x in part.tensors())
            transforms = update_fmllr(sums, transforms, _PRIOR_FRAMES)
        # Out of the standardised space, which later training may change.
        for transform in transforms:
            matrix = mixture.scale[:, None] * transform[:, :-1] / mixture.scale
            offset = apply_fmllr(mixture, transform, at_least_float32(0 * mixture.center))
            found.append(torch.cat([matrix.to(offset), offset[:, None]], 1))
    return [found[speaker] for speaker in batches.speakers]
