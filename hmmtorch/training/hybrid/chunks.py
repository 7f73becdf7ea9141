"""Cutting aligned recordings into chunks, and chunks into batches of a number of frames."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.data import FeatureSet
from hmmtorch.devices import to_device
from hmmtorch.models.continuous.speaker_normalization import SpeakerNormalization
from hmmtorch.training.hybrid.alignments import Segments

Plan = NDArray[np.void]
"""Chunks. Frame ``t`` of one is frame ``start + t * speed`` of a version of a recording."""

_CHUNK = np.dtype(
    [("recording", "i4"), ("version", "i4"), ("start", "f8"), ("speed", "f8"), ("length", "i8")]
)
_MARGIN = 16  # The frames beyond a chunk whose phones a numerator may still use.


class ChunkBatch(NamedTuple):
    """Normalised frames ``(B, T, D)``, padded with each chunk's last one.

    Attributes:
        lengths: Each chunk's number of frames, on the CPU.
        segments: The units in and around each chunk, with ``bounds`` in the chunk's frames.
    """

    frames: Tensor
    lengths: NDArray[np.int64]
    segments: list[Segments]


class Chunks:
    """The chunks of a corpus, whose frames are read from the feature cache as they are needed.

    Args:
        versions: The recordings' features, and then those of any perturbed copies.
        segments: The units of each recording. Those of a copy are stretched to its length.
        speakers: The number of each recording's speaker.
        chunk_frames, batch_frames: The length of a chunk, and the frames in a step.
    """

    def __init__(
        self,
        versions: Sequence[FeatureSet],
        segments: Sequence[Segments | None],
        speakers: NDArray[np.int64],
        normalization: SpeakerNormalization,
        chunk_frames: int,
        batch_frames: int,
    ) -> None:
        self._versions, self._segments, self._speakers = versions, segments, speakers
        self.means = torch.stack([normalization.means(x, speakers) for x in versions])
        self._scale, self._lengths = normalization.scale, np.array([x.lengths for x in versions])
        self._chunk_frames, self._batch_frames = chunk_frames, batch_frames

    def steps(
        self, recordings: NDArray[np.int64], rng: np.random.Generator, perturbation: float | None
    ) -> list[Plan]:
        """An epoch's steps: about every frame of ``recordings`` once, cut at new places. Speeds
        differ from 1 by up to ``perturbation``. With None, no perturbed copy is used either."""
        n, spread = len(recordings), perturbation or 0.0
        versions = rng.integers(1 if perturbation is None else len(self._versions), size=n)
        totals = self._lengths[versions, recordings]
        counts = np.floor(totals / self._chunk_frames + rng.random(n)).astype(np.int64).clip(min=1)
        owners = np.repeat(np.arange(n), counts)
        chunks, totals = np.zeros(len(owners), _CHUNK), totals[owners]
        chunks["recording"], chunks["version"] = recordings[owners], versions[owners]
        chunks["speed"] = speeds = rng.uniform(1 - spread, 1 + spread, len(owners))
        chunks["length"] = (totals / speeds).astype(np.int64).clip(1, self._chunk_frames)
        places = np.arange(len(owners)) - (counts.cumsum() - counts - rng.random(n))[owners]
        spans = chunks["length"] * speeds
        starts = np.minimum(places / counts[owners] * totals - spans / 2, totals - spans)
        chunks["start"] = np.floor(starts.clip(min=0))
        # Short recordings go with others of their length. Steps are equal, so none is tiny.
        chunks = chunks[np.lexsort([rng.random(len(chunks)), chunks["length"]])]
        ends = chunks["length"].cumsum()
        n_steps = max(1, round(ends[-1] / self._batch_frames))
        steps = np.split(chunks, np.flatnonzero(np.diff((ends - 1) * n_steps // ends[-1])) + 1)
        return [steps[index] for index in rng.permutation(len(steps))]

    def batch(self, chunks: Plan) -> ChunkBatch:
        times, rows, segments = np.arange(chunks["length"].max()), [], []
        for recording, version, start, speed, length in chunks.tolist():
            total = self._lengths[version, recording]
            # Frames are dropped or repeated. Interpolation would smooth them, unlike test data.
            taken = (start + (times.clip(max=length - 1) + 0.5) * speed).astype(np.int64)
            taken = taken.clip(max=total - 1)
            frames = self._versions[version].rows(recording, taken[0], taken[-1] + 1)
            rows.append(frames.numpy()[taken - taken[0]])
            own = self._segments[recording]
            assert own is not None
            bounds = (own.bounds * (total / own.bounds[-1]) - start) / speed
            first = max(0, bounds.searchsorted(-_MARGIN) - 1)
            stop = min(len(own.labels), bounds.searchsorted(length + _MARGIN))
            segments.append(Segments(own.labels[first:stop], bounds[first : stop + 1]))
        device = self._scale.device
        which = np.stack([chunks["version"], self._speakers[chunks["recording"]]])
        means = self.means[to_device(torch.from_numpy(which), device).unbind()]
        frames = to_device(torch.from_numpy(np.stack(rows)), device)
        normalized = (frames - means[:, None]) / self._scale
        return ChunkBatch(normalized, chunks["length"].copy(), segments)
