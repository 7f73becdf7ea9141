"""Estimating each speaker's affine transform of the features (fMLLR), from aligned frames."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.batching.halving import results_of
from hmmtorch.batching.sequences import Sequences, as_frames, lengths_of
from hmmtorch.devices import at_least_float32, to_device, wide
from hmmtorch.emissions import GaussianMixture, Statistics
from hmmtorch.emissions.gaussian.transforms import apply_fmllr, fmllr_statistics, update_fmllr
from hmmtorch.progress import track

_SPEAKERS_AT_ONCE = 32
_MOST_FRAMES = 60_000  # Of one speaker. A longer recording is thinned.


class Mapped(Sequence[Tensor]):
    """A lazy transform of ``source``: item ``i`` is ``function(i)``, of the same length."""

    def __init__(self, source: Sequences, function: Callable[[int], Tensor]) -> None:
        self.source, self.lengths, self._function = source, lengths_of(source).tolist(), function

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: Any) -> Any:
        own = range(len(self))[index]
        if isinstance(own, range):
            return Mapped(self.source[index], lambda row: self._function(own[row]))
        return self._function(own)


def transformed(source: Sequences, transforms: Sequence[Tensor]) -> Mapped:
    """Each sequence of ``source`` under its affine transform, ``(D, D + 1)``."""

    def read(index: int) -> Tensor:
        frames, transform = as_frames(source[index], index), transforms[index]
        frames = to_device(frames.to(transform.dtype), transform.device)
        return torch.addmm(transform[:, -1], frames, transform[:, :-1].T)

    return Mapped(source, read)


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
                self._file.write(row[: self._lengths[index]].astype(np.int32).tobytes())

    def read(self, batch: Batch) -> NDArray[np.int32]:
        """``(B, T)``, with -1 for padding and for a sequence that has none."""
        labels = np.full(batch.frames.shape[:2], -1, np.int32)
        for row, index in zip(labels, batch.indices, strict=True):
            if self.written[index]:
                self._file.seek(self._starts[index])
                self._file.readinto(row[: self._lengths[index]].data)
        return labels


class FrameStates(NamedTuple):
    """Frames' ``labels``, and each label's state. The last of ``table`` is -1, for none."""

    labels: FrameLabels
    table: NDArray[np.int64]

    def read(self, batch: Batch) -> NDArray[np.int64]:
        return self.table[self.labels.read(batch)]

    def from_state(self, first: int) -> "FrameStates":
        """A copy that ignores the frames of the states before ``first``."""
        return self._replace(table=np.where(self.table >= first, self.table, -1))


def searched_states(
    batches: Batches, search: Callable[[Batch], Tensor], n_states: int, *, progress: bool
) -> FrameStates:
    """The states ``(B, T)`` that ``search`` finds for each of ``batches``."""
    labels = FrameLabels(batches.lengths)
    shown = track(batches, "Adapting: first pass", show=progress and len(batches) > 1)
    for found in results_of(lambda x: (x.indices, search(x).numpy(force=True)), shown):
        labels.write(*found)
    return FrameStates(labels, np.append(np.arange(n_states), -1))


class Schedule(NamedTuple):
    """How to estimate the transforms.

    Attributes:
        rounds: For each alignment, how many of a speaker's frames it has, or None for all of them,
            and the iterations that follow. A round on a sample starts again from the identity.
        prior_frames: The weight of a prior at the identity transform.
    """

    rounds: Sequence[tuple[int | None, int]]
    prior_frames: float = 200.0


def _samples(batches: Batches, n_frames: int | None) -> list[NDArray[np.int64]]:
    """For each speaker, evenly spaced sequences that together have about ``n_frames``."""

    def sample(own: NDArray[np.int64]) -> NDArray[np.int64]:
        wanted = math.ceil(n_frames / max(1, batches.lengths[own].mean())) if n_frames else len(own)
        count = min(len(own), wanted)
        return own[np.arange(count) * len(own) // count]

    order = np.argsort(batches.speakers, kind="stable")
    return list(map(sample, np.split(order, np.bincount(batches.speakers).cumsum()[:-1])))


def _aligned_frames(
    batches: Batches, indices: NDArray[np.int64], known: FrameStates, step: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Every ``step``-th frame that this process has a state for, and the states."""
    parts = [(like.new_zeros(0, len(like)).float(), like.new_zeros(0, dtype=torch.int64))]
    for batch in batches.of(indices[known.labels.written[indices]]):
        states = to_device(torch.from_numpy(known.read(batch)), like.device)[:, ::step]
        parts.append((batch.frames[:, ::step][states >= 0], states[states >= 0]))
    return torch.cat([x for x, _ in parts]), torch.cat([y for _, y in parts])


@torch.no_grad()
def speaker_transforms(
    mixture: GaussianMixture,
    batches: Batches,
    align: Callable[[Batches], FrameStates],
    schedule: Schedule,
    *,
    progress: bool,
) -> Tensor:
    """Each speaker's transform ``(speakers, D, D + 1)``, as ``apply_fmllr`` takes them. ``align``
    gives the states of some of ``batches``, once they have the transforms so far."""
    size, n_speakers = mixture.n_features, int(batches.speakers.max()) + 1
    identity = wide(torch.eye(size, size + 1, device=mixture.center.device))
    found = identity.repeat(n_speakers, 1, 1)

    def statistics(frames: Tensor, states: Tensor, transform: Tensor) -> Statistics:
        return fmllr_statistics(mixture, frames, apply_fmllr(mixture, transform, frames), states)

    for number, (n_frames, n_iter) in enumerate(schedule.rounds):
        so_far = adapted(mixture, batches, found) if number else batches
        samples = _samples(batches, n_frames)
        known = align(chosen := so_far.subset(np.concatenate(samples)))
        steps = [1 + batches.lengths[x].sum() // _MOST_FRAMES if n_frames else 1 for x in samples]
        groups = [slice(x, x + _SPEAKERS_AT_ONCE) for x in range(0, n_speakers, _SPEAKERS_AT_ONCE)]
        for own in track(groups, "Adapting", show=progress and len(chosen) > 1):
            pairs = zip(samples[own], steps[own], strict=True)
            data = [_aligned_frames(batches, x, known, int(step), identity) for x, step in pairs]
            found[own] = identity if n_frames else found[own]
            for _ in range(n_iter):
                sums = [statistics(*x, y) for x, y in zip(data, found[own], strict=True)]
                batches.process_group.all_reduce(x for part in sums for x in part.tensors())
                found[own] = update_fmllr(sums, found[own], schedule.prior_frames)
    return found


def by_sequence(mixture: GaussianMixture, batches: Batches, transforms: Tensor) -> list[Tensor]:
    """Each sequence's speaker transform, in raw units, since the standardisation may change."""
    own = []
    for transform in transforms:
        matrix = mixture.scale[:, None] * transform[:, :-1] / mixture.scale
        offset = apply_fmllr(mixture, transform, at_least_float32(0 * mixture.center))
        own.append(torch.cat([matrix.to(offset), offset[:, None]], 1))
    return [own[speaker] for speaker in batches.speakers]


def adapted(mixture: GaussianMixture, batches: Batches, transforms: Tensor) -> Batches:
    own = by_sequence(mixture, batches, transforms)
    return batches.with_sequences(transformed(batches.source, own))
