"""A corpus's phones as the Gaussians align them, and the tree that makes them a network's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from hmmtorch.batching.batches import Batches
from hmmtorch.decoding.network_units import NetworkUnits
from hmmtorch.decoding.trees import Context, TreeUnits
from hmmtorch.errors import InputError
from hmmtorch.models import LargeVocabularyTranscriber
from hmmtorch.models.alignment import Path
from hmmtorch.progress import track
from hmmtorch.training.continuous.aligned import path_contexts
from hmmtorch.training.continuous.tree_growing import grow_trees

_MIN_OCCURRENCES = 40  # Of a unit.


class Segments(NamedTuple):
    """A recording's phones and silences. ``bounds`` has each one's first frame, then the end."""

    labels: NDArray[np.int32]
    bounds: NDArray[np.int32]


def _phone_vectors(
    path: Path, frames: NDArray[np.float64], firsts: NDArray[np.int64], n_states: int
) -> NDArray[np.float64]:
    """For each phone, the mean frame of each of its states, joined. ``firsts`` index its nodes."""
    means = np.add.reduceat(frames, path.bounds[:-1]) / np.diff(path.bounds)[:, None]
    lasts = np.append(firsts[1:], len(means)) - 1
    rows = np.minimum(firsts[:, None] + np.arange(n_states), lasts[:, None])
    return means[rows].reshape(len(firsts), -1)


class PhoneAlignments:
    """Every process has all of them. They take 8 bytes for each phone.

    Attributes:
        segments: For each sequence, None if it has no alignment. The labels number the contexts.
    """

    @torch.no_grad()
    def __init__(self, model: LargeVocabularyTranscriber, batches: Batches) -> None:
        self._phones, numbers = model.units.phones, dict[Context, int]()
        moments, found = list[NDArray[np.float64]](), dict[int, Segments]()
        for batch in track(batches, "Aligning for the network"):
            frames = model.emissions.z_scores(batch.frames).numpy(force=True).astype(np.float64)
            for index, own, best in zip(
                batch.indices, frames, model.best_paths(batch), strict=True
            ):
                if (path := best.path) is None:
                    continue
                firsts = np.flatnonzero([not node.position for node in path.nodes])
                contexts = path_contexts(path)
                biphones = ((*contexts[i][:2], "", *contexts[i][3:]) for i in firsts)
                labels = [numbers.setdefault(x, len(numbers)) for x in biphones]
                x = _phone_vectors(path, own[: path.bounds[-1]], firsts, model.units.n_states)
                rows = np.hstack([np.ones((len(x), 1)), x, x**2])
                moments += [np.zeros(rows.shape[1]) for _ in range(len(moments), len(numbers))]
                for label, row in zip(labels, rows, strict=True):
                    moments[label] += row
                bounds = path.bounds[[*firsts, -1]].astype(np.int32)
                found[index] = Segments(np.array(labels, np.int32), bounds)
        shards = batches.team.all_gather([(list(numbers), moments, found)])
        self._contexts = sorted({context for own, _, _ in shards for context in own})
        if not self._contexts:
            raise InputError("Every sequence is too short for its transcript.")
        numbers = {context: number for number, context in enumerate(self._contexts)}
        self._moments = np.zeros((len(numbers), max(len(x[0]) for _, x, _ in shards if x)))
        self.segments: list[Segments | None] = [None] * len(batches.lengths)
        for contexts, moments, found in (shard for shard in shards if shard[0]):
            table = np.array([numbers[context] for context in contexts], np.int32)
            self._moments[table] += moments
            for index, (labels, bounds) in found.items():
                self.segments[index] = Segments(table[labels], bounds)

    def tied(self, n_units: int) -> tuple[NetworkUnits, Sequence[Segments | None]]:
        """About ``n_units`` units, and the segments in those. A tree for each phone asks about its
        left neighbour and its place in the word. Asking about the right neighbour too gives a
        larger denominator, a slower search and, on a few hours, more errors."""
        start = TreeUnits(self._phones, 1)
        tree = grow_trees(start, self._contexts, self._moments, 0.0, _MIN_OCCURRENCES, n_units)
        units = NetworkUnits(self._phones, "chain", tied=tree)
        table = np.array([units.unit_of(x[1], tree.state(x)) for x in self._contexts], np.int32)
        return units, [x and x._replace(labels=table[x.labels]) for x in self.segments]
