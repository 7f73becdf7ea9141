"""Passes over a corpus whose frames are aligned with phone states in context."""

import copy
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.decoding.topology import LEAVE, STAY, move_index
from hmmtorch.decoding.trees import Context, place_in_word
from hmmtorch.decoding.units import GARBAGE
from hmmtorch.decoding.word_counts import WordCounts
from hmmtorch.devices import to_device, wide
from hmmtorch.emissions import Statistics
from hmmtorch.models import LargeVocabularyTranscriber
from hmmtorch.models.alignment import Path
from hmmtorch.models.speakers import FrameLabels, FrameStates
from hmmtorch.progress import track
from hmmtorch.training.passes import gather

_MOST_ROWS = 1 << 19


def path_contexts(path: Path) -> list[Context]:
    """The context of each node of ``path``."""
    firsts = [node for node in path.nodes if not node.position]
    edges = ["", *("" if node.phone == GARBAGE else node.phone for node in firsts), ""]
    ends = [*(node.starts_word for node in firsts[1:]), True]
    units = [
        (edges[i], x.phone, edges[i + 2], place_in_word(x.starts_word, ends[i]))
        if edges[i + 1]
        else ("", x.phone, "", place_in_word(True, True))
        for i, x in enumerate(firsts)
    ]
    owners = itertools.accumulate(not node.position for node in path.nodes)
    return [(*units[i - 1], x.position) for i, x in zip(owners, path.nodes, strict=True)]


def count_along(model: LargeVocabularyTranscriber, frames: Tensor, states: Tensor) -> Statistics:
    """The statistics of ``frames`` ``(B, T, D)`` in known ``states`` ``(B, T)``, or none at -1."""
    known, own, size = states >= 0, states.clamp(min=0), model.emissions.n_states
    leaves = states != torch.nn.functional.pad(states[:, 1:], (0, 1), value=-1)
    weights = known.to(frames.dtype)
    moves = wide(weights).new_zeros(size, 2)
    indices = move_index(own, torch.where(leaves, LEAVE, STAY))
    moves.view(-1).index_add_(0, indices.flatten(), wide(weights).flatten())
    if frames.is_cpu:  # As a stack of one-state models, each frame visits only its own state.
        stack = copy.copy(model.emissions)
        stack.n_models, stack.n_states = size, 1
        inputs = frames.flatten(0, 1)[:, None], weights.view(-1, 1, 1), own.flatten()
        emissions = stack.accumulate_own(*inputs)
    else:
        occupancy = frames.new_zeros(*states.shape, size)
        occupancy.scatter_(2, own[..., None], weights[..., None])
        emissions = model.emissions.accumulate(frames, occupancy)
    return Statistics(emissions=emissions, transitions=Statistics(moves=moves))


class AlignedCorpus:
    """A corpus's alignment, stored as contexts and not states, so that it survives new trees."""

    def __init__(self, model: LargeVocabularyTranscriber, batches: Batches, progress: bool) -> None:
        self.model, self.batches, self.progress = model, batches, progress
        self.labels = FrameLabels(batches.lengths)
        self._numbers: dict[Context, int] = {}
        self._states: tuple[Any, NDArray[np.int64]] = None, np.zeros(0, np.int64)

    def realign(self, description: str) -> float:
        """Align the corpus again, and update the model's ``word_counts``. Returns the mean log
        score per frame, or NaN if no sequence has a path."""
        numbers, said = self._numbers, list[list[Any]]()

        def align(batch: Batch) -> Statistics:
            found = self.model.best_paths(batch)
            rows = (
                x and x.per_frame([numbers.setdefault(y, len(numbers)) for y in path_contexts(x)])
                for x, *_ in found
            )
            self.labels.write(batch.indices, rows)
            if len(self.batches):  # A process with no shard aligns one sequence, for its shapes.
                said.extend(row for x, *_ in found if x for row in WordCounts.said(x.nodes))
            if len(said) > _MOST_ROWS:
                said[:] = WordCounts.summed(said).rows
            totals = np.sum([(score, x.bounds[-1]) if x else (0.0, 0) for x, score, _ in found], 0)
            return Statistics(totals=to_device(torch.from_numpy(totals), self.model.device))

        score, n_frames = gather(self.batches, align, description, self.progress)["totals"]
        self._states = None, self._states[1]
        shards = self.batches.process_group.all_gather([WordCounts.summed(said).rows])
        self.model.word_counts = WordCounts.summed(itertools.chain(*shards))
        return float(score / n_frames)

    def states(self) -> FrameStates:
        """The frames' states under the model's present trees."""
        if (units := self.model.units) is not self._states[0]:
            self._states = units, np.array([*map(units.state, self._numbers), -1])
        return FrameStates(self.labels, self._states[1])

    def total(
        self, measure: Callable[[Tensor, Tensor], Statistics], description: str
    ) -> Statistics:
        """The sum of ``measure`` over each batch's frames and states."""

        def accumulate(batch: Batch) -> Statistics:
            states = torch.from_numpy(self.states().read(batch))
            return measure(batch.frames, to_device(states, self.model.device))

        return gather(self.batches, accumulate, description, self.progress)

    def context_moments(self) -> tuple[list[Context], NDArray[np.float64]]:
        """Every process's contexts, each with its frames' count, sum and sum of squares."""
        emissions, device = self.model.emissions, self.model.device
        shape = len(self._numbers) + 1, 1 + 2 * emissions.n_features
        sums = wide(torch.zeros(shape, device=device))
        for batch in track(self.batches, "Measuring contexts", show=self.progress):
            x = emissions.z_scores(batch.frames).flatten(0, 1).to(sums)
            rows = to_device(torch.from_numpy(self.labels.read(batch).flatten() + 1), device)
            sums.index_add_(0, rows, torch.cat([torch.ones_like(x[:, :1]), x, x.square()], 1))
        own = list(self._numbers), sums[1:].numpy(force=True).astype(np.float64)
        shards = self.batches.process_group.all_gather([own])
        merged: dict[Context, Any] = {}
        for context, row in (x for shard in shards for x in zip(*shard, strict=True) if x[1][0]):
            merged[context] = merged.get(context, 0.0) + row
        return (contexts := sorted(merged)), np.array([merged[context] for context in contexts])
