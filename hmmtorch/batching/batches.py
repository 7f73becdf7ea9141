"""Sorting sequences into padded batches under a frame budget."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.batching.halving import results_of
from hmmtorch.batching.names import frame_namer
from hmmtorch.batching.sequences import (
    Packed,
    Sequences,
    Values,
    as_frames,
    checked_weights,
    lengths_of,
    pack,
    per_frame,
)
from hmmtorch.batching.spans import frame_spans
from hmmtorch.devices import room_for_data, to_device, to_supported_dtype
from hmmtorch.distributed import SINGLE_PROCESS, ProcessGroup
from hmmtorch.errors import InputError
from hmmtorch.kernels.cpu.support.threads import side_by_side
from hmmtorch.progress import track

Check = Callable[[Tensor], tuple[Tensor, str] | None]
"""Given frames ``(B, T, D)``: None, or a ``(B, T)`` mask of the invalid ones and the reason."""

Words = tuple[str, ...]
T = TypeVar("T")

SequenceLoss = Callable[..., Any]
"""Given a model and a batch: the ``Totals`` of its transcripts."""

_UPLOAD_BYTES = 256 << 20
_MAX_RATIO = 1.1  # Padded frames over real frames.


class Batch(NamedTuple):
    """Sequences padded to one length, by repeating their last frames.

    Attributes:
        frames: ``(B, T, D)``.
        lengths: ``(B,)``.
        targets: If labels are known, the column of each sequence's true hypothesis in its
            model's ``hypothesis_scores``, ``(B,)``. For isolated words it is the label's index.
        indices: Each sequence's position in the data, ``(B,)``.
        transcripts: For continuous speech, each sequence's words if they are known.
        weights: How many times each sequence counts in training, ``(B,)``. None means once.
        models: Among stacked HMMs, the one that each sequence trains or is aligned to, ``(B,)``.
        states: Each frame's state, ``(B, T)``, with -1 where it is not known.
        inputs: The covariates at each frame, ``(B, T, n_inputs)``.
        sequence_loss: In discriminative training on sentences, computes the sums over the
            transcript's paths and over all paths. None means the model's own word graph.
    """

    frames: Tensor
    lengths: Tensor
    targets: Tensor | None
    indices: NDArray[np.int64]
    transcripts: list[Words | None] | None = None
    weights: Tensor | None = None
    models: Tensor | None = None
    states: Tensor | None = None
    inputs: Tensor | None = None
    sequence_loss: SequenceLoss | None = None

    @property
    def mask(self) -> Tensor:
        """True for frames that are not padding, ``(B, T)``."""
        return length_mask(self.lengths, self.frames.shape[1])

    def weighted(self, rows: Tensor) -> Tensor:
        """``(B, ...)`` values, each times its sequence's weight."""
        if self.weights is None:
            return rows
        weights = self.weights.to(rows.dtype) if rows.is_floating_point() else self.weights
        return rows * weights.view(-1, *[1] * (rows.ndim - 1))


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """Which of ``size`` positions lie inside each length, ``(B, size)``."""
    return torch.arange(size, device=lengths.device, dtype=torch.int32) < lengths[:, None].int()


def plan_batches(lengths: NDArray[np.int64], max_frames: int) -> list[NDArray[np.int64]]:
    """Group sequence indices into batches, longest first. A batch ends at ``max_frames``, or past
    an eighth of that once padding would add over 10%. A longer sequence is a batch by itself."""
    order = np.argsort(-lengths, kind="stable")
    groups, first = [], 0
    while first < len(order):
        longest = max(1, lengths[order[first]])
        candidates = order[first : first + max(1, max_frames // longest)]
        padded = longest * np.arange(1, len(candidates) + 1)
        fits = (padded <= _MAX_RATIO * lengths[candidates].cumsum()) | (padded <= max_frames // 8)
        groups.append(candidates[: max(1, int(fits.sum()))])
        first += len(groups[-1])
    return groups


class Batches:
    """Sequences as batches that can be iterated many times.

    Batches are rebuilt on each pass. On a CPU, memory therefore does not grow with the data.
    On a GPU, data that fits is uploaded once and batched there.

    Args:
        targets: The index of each sequence's label.
        max_frames: The maximum number of frames in a batch, padding included.
        n_features: The number of features that every sequence must have.
        check: Finds invalid frames. Data that is already on a GPU is not checked.
        process_group: The processes that share the data. Iterating gives this process's shard.
        speakers: Each sequence's speaker, or None where it is not known.
        boundaries: For each sequence, None or the frame at which each state after the first starts.
        transcripts: For each sequence, None or its words.
        phones: For each sequence, None or a list of ``(phone, first frame, end frame)``.
        weights: How many times each sequence counts in training.
        states: For each sequence, its frames' states ``(T,)``, with -1 where one is not known.
        inputs: For each sequence, its frames' covariates ``(T, n_inputs)``.
        n_appended: How many of the inputs a batch also has as the last columns of its frames.
        team: The former name of ``process_group``.

    Attributes:
        per_frame: The ``states`` and ``inputs``, by those names, if they were given.
        models: As in ``Batch``, for every sequence.
        source: The sequences, as they were given.
        concurrent: Whether the model may score several batches at once, on other threads.
    """

    concurrent = False
    team = property(lambda self: self.process_group)

    def __init__(
        self,
        sequences: Sequences,
        targets: Sequence[int] | None = None,
        *,
        device: torch.device,
        max_frames: int,
        n_features: int | None = None,
        check: Check | None = None,
        process_group: ProcessGroup = SINGLE_PROCESS,
        speakers: Sequence[Any] | None = None,
        boundaries: Sequence[Sequence[int] | None] | None = None,
        transcripts: Sequence[Words | None] | None = None,
        phones: Sequence[Sequence[Any] | None] | None = None,
        weights: Values | None = None,
        states: Sequences | None = None,
        inputs: Sequences | None = None,
        n_appended: int = 0,
        team: ProcessGroup | None = None,
    ) -> None:
        process_group = team or process_group
        self.lengths = lengths_of(sequences)
        self.targets = None if targets is None else np.asarray(targets, np.int64)
        self.weights = None if weights is None else checked_weights(weights)
        given: dict[str, Any] = {"labels": targets, "speakers": speakers, "boundaries": boundaries}
        given |= {"phones": phones, "sequence_weights": self.weights}
        frame_values = {"states": states, "inputs": inputs}
        for name, values in (given | frame_values).items():
            if values is not None and len(values) != (count := len(self.lengths)):
                raise InputError(f"There are {count} sequences but {len(values)} {name}.")
        self.models: NDArray[np.int64] | None = None
        self._sequence_loss: SequenceLoss | None = None
        self.per_frame = {
            name: per_frame(name, values, self.lengths)
            for name, values in frame_values.items()
            if values is not None
        }
        self.boundaries = None if boundaries is None else list(boundaries)
        self.transcripts = transcripts
        self.phones = [
            frame_spans(f"phones[{index}]", spans, self.lengths[index])
            for index, spans in enumerate(() if phones is None else phones)
        ]
        numbers: dict[str, int] = {}  # In order of appearance.
        self.speakers = np.zeros_like(self.lengths)
        if speakers is not None:
            self.speakers[:] = [numbers.setdefault(str(name), len(numbers)) for name in speakers]
        self.source, self._device, self._max_frames = sequences, device, max_frames
        self._n_features, self._check = n_features, check
        self.process_group, self._n_appended = process_group, n_appended
        self._plan = self._grouped(process_group.share(np.arange(len(self.lengths))))
        self._resident: list[Packed | None] = []  # Set on first use, and shared with copies.
        self._built: list[Batch] = []

    def __len__(self) -> int:
        return len(self._plan)

    @property
    def owners(self) -> NDArray[np.int64]:
        """Each sequence's stacked-model index: ``models``, or zeros if there is just one model."""
        return np.zeros_like(self.lengths) if self.models is None else self.models

    @property
    def all_states_known(self) -> bool:
        return "states" in self.per_frame and bool(self.per_frame["states"].frames.min() >= 0)

    @property
    def changing(self) -> bool:
        """Whether the sequences are recomputed on each access, by a module that is in training."""
        return hasattr(type(self.source), "take") and hasattr(self.source, "lengths")

    @property
    def total_weight(self) -> float:
        return len(self.lengths) if self.weights is None else float(self.weights.sum())

    def __iter__(self) -> Iterator[Batch]:
        return iter(self._built) if self._built else self._collate(self._plan)

    def of(self, indices: NDArray[np.int64]) -> Iterator[Batch]:
        """Batches that hold just the sequences at ``indices``: one, if they fit the budget."""
        return self._collate(self._fewest_groups(indices))

    def in_steps(self, steps: list[NDArray[np.int64]]) -> Iterator[list[Batch]]:
        """The batches of this process's shard of each optimiser step. On a GPU they are padded to
        one of a few lengths, so that compiled kernels and captured graphs can be reused."""
        plans = [self._fewest_groups(self.process_group.share(indices)) for indices in steps]
        batches = self._collate([*itertools.chain(*plans)], rounded=self._device.type != "cpu")
        return ([*itertools.islice(batches, len(plan))] for plan in plans)

    def packed(self) -> Packed:
        """All the sequences, checked, on the device."""
        n_parts = min(len(self.lengths), 1 + self._n_bytes() // _UPLOAD_BYTES)
        parts = [self._pack(x) for x in np.array_split(np.arange(len(self.lengths)), n_parts)]
        return Packed(parts[0] if n_parts == 1 else torch.cat(parts), self.lengths)

    def subset(self, indices: NDArray[np.int64]) -> "Batches":
        """The same data, of which iterating gives only this process's shard of ``indices``."""
        return self._with(_plan=self._grouped(self.process_group.share(indices)))

    def with_models(self, models: NDArray[np.int64] | None) -> "Batches":
        return self._with(models=models)

    def with_rescaled_weights(self) -> "Batches":
        """A copy in which each model's positive weights are scaled up to average at least 1."""
        if self.weights is None:
            return self
        totals, counts = (np.bincount(self.owners, x) for x in (self.weights, self.weights > 0))
        means = np.where(totals > 0, totals / counts.clip(min=1), 1.0)
        return self._with(weights=self.weights / means.clip(max=1)[self.owners])

    def with_sequences(self, sequences: Sequences, n_features: int | None = None) -> "Batches":
        """A copy with other sequences of the same lengths, and perhaps other ``n_features``."""
        width = {"_n_features": n_features, "_check": None} if n_features else {}
        return self._with(source=sequences, _resident=[], **width)

    def with_transcripts(self, transcripts: Sequence[Words | None] | None) -> "Batches":
        return self._with(transcripts=transcripts)

    def with_sequence_loss(self, loss: SequenceLoss | None) -> "Batches":
        return self._with(_sequence_loss=loss)

    def for_many_passes(self) -> "Batches":
        """If the data is a single batch, return a copy that builds and checks it only once."""
        return self._with(_built=[*self]) if len(self) == 1 and not self.changing else self

    def _with(self, **changes: Any) -> "Batches":
        other = copy.copy(self)
        vars(other).update({"_built": []} | changes)
        return other

    def each(self, function: Callable[[Batch], Iterable[T]], description: str = "") -> list[T]:
        """Apply a function that gives one result per sequence, and restore the data's order.

        With a ``description``, show a progress bar."""
        shown = track(self, description, show=bool(description) and len(self) > 1)
        pairs = results_of(lambda x: [*zip(x.indices.tolist(), function(x), strict=True)], shown)
        return [result for _, result in sorted(itertools.chain.from_iterable(pairs))]

    def sequences(self, indices: NDArray[np.int64]) -> list[Tensor]:
        """The checked sequences ``(T, D)`` at ``indices``, on the device."""
        resident = self._on_device()
        return [resident[x[0]] if resident else self._pack(x) for x in indices[:, None]]

    def map(self, function: Callable[[Batch], Tensor]) -> Tensor:
        """Apply a function that gives one row per sequence, and restore the data's order."""
        return self.in_order(self.results(function))

    def results(self, function: Callable[[Batch], T]) -> list[T]:
        """``function`` of each batch, or of its parts if it does not fit in memory."""
        if self.concurrent and not torch.is_grad_enabled() and isinstance(self.source, list):
            self._on_device()
            if found := side_by_side(lambda x: function(*self._collate([x])), self._plan):
                return found
        return [*results_of(function, self)]

    def in_order(self, results: list[Tensor]) -> Tensor:
        """Join each batch's ``(B, ...)`` result, in the data's order."""
        return torch.cat(results)[self._send(np.concatenate(self._plan).argsort())]

    def unpadded(self, results: list[Tensor], *, shorter_by: int = 0) -> list[Tensor]:
        """Split each batch's ``(B, T, ...)`` result into sequences, in the data's order."""
        rows: dict[int, Tensor] = {}
        for indices, result in zip(self._plan, results, strict=True):
            sizes = self.lengths[indices] - shorter_by
            pieces = np.stack([sizes, result.shape[1] - sizes], 1).ravel().tolist()
            rows.update(zip(indices.tolist(), result.flatten(0, 1).split(pieces)[::2], strict=True))
        return [rows[index] for index in range(len(rows))]

    def _send(self, values: NDArray[Any]) -> Tensor:
        return to_device(torch.from_numpy(values), self._device)

    def _grouped(self, indices: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        return [indices[group] for group in plan_batches(self.lengths[indices], self._max_frames)]

    def _fewest_groups(self, indices: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        fits = 0 < len(indices) * self.lengths[indices].max(initial=0) <= self._max_frames
        return [indices] if fits else self._grouped(indices)

    def _n_bytes(self) -> int:
        first = as_frames(self.source[0], 0, self._n_features)
        return int(self.lengths.sum()) * first.shape[1] * first.itemsize

    def _on_device(self) -> Packed | None:
        """All the data on the device, if it was passed there or is small enough to keep there."""
        if not self._resident:
            given = self.source
            if isinstance(given, Packed) and given.frames.device == self._device:
                as_frames(given[0], 0, self._n_features)
                self._check_frames(given.frames, np.arange(len(given)))
                self._resident.append(given)
            else:
                kept = self._device.type != "cpu" and not self.changing
                kept = kept and self._n_bytes() <= room_for_data(self._device)
                self._resident.append(self.packed() if kept else None)
        return self._resident[0]

    def _pack(self, indices: NDArray[np.int64]) -> Tensor:
        """The checked sequences at ``indices``, concatenated, on the device."""
        self._n_features = width = self._n_features or as_frames(self.source[0], 0).shape[1]
        source: Any = self.source
        parts = source.take(indices) if self.changing else [source[x] for x in indices.tolist()]
        frames = pack(parts, indices, width, self.lengths[indices].all())
        self._check_frames(frames := to_supported_dtype(frames, self._device), indices)
        return to_device(frames, self._device)

    def _check_frames(self, frames: Tensor, indices: NDArray[np.int64]) -> None:
        if self._check and frames.device.type == "cpu" and (fault := self._check(frames[None])):
            where = frame_namer("sequences", self.lengths[indices], indices)
            raise InputError(f"{where(int(fault[0].nonzero()[0, 1]))}: {fault[1]}")

    def _collate(self, plan: list[NDArray[np.int64]], *, rounded: bool = False) -> Iterator[Batch]:
        """Build the planned batches, with one upload for all their offsets, lengths and targets."""
        if not plan:
            return
        resident, order, sizes = self._on_device(), np.concatenate(plan), [*map(len, plan)]
        lengths, first = self.lengths[order], 0
        if resident:
            ends = resident.ends[order]
        else:
            ends = np.hstack([self.lengths[x].cumsum() for x in plan])
        numbers = (lengths if x is None else x[order] for x in (self.targets, self.models))
        table = self._send(np.stack([ends - lengths, ends - 1, lengths, *numbers]))
        weights = None if self.weights is None else self._send(self.weights[order])
        n_times = 2 * lengths.max() if rounded or max(sizes) > 1 else 0
        times = torch.arange(n_times, device=self._device)
        for indices, columns in zip(plan, table.split(sizes, 1), strict=True):
            starts, lasts, batch_lengths, targets, models = columns.unbind()
            stop = first + len(indices)
            longest = int(lengths[first:stop].max())
            if rounded:  # Round up to one of four lengths per power of two.
                longest += -longest % (1 << max(0, longest.bit_length() - 3))
            if len(indices) == 1 and not rounded:
                frames = self.sequences(indices)[0][None]
            else:
                rows = torch.minimum(starts[:, None] + times[:longest], lasts[:, None])
                packed = resident.frames if resident else self._pack(indices)
                frames = packed.index_select(0, rows.flatten()).unflatten(0, rows.shape)
            extra = {
                name: to_device(values.padded(indices, longest), self._device)
                for name, values in self.per_frame.items()
            }
            if self._n_appended:
                frames = torch.cat([frames, extra["inputs"][..., : self._n_appended]], 2)
            yield Batch(
                frames,
                batch_lengths,
                None if self.targets is None else targets,
                indices,
                None if self.transcripts is None else [self.transcripts[i] for i in indices],
                None if weights is None else weights[first:stop],
                None if self.models is None else models,
                sequence_loss=self._sequence_loss,
                **extra,
            )
            first = stop
