"""A corpus's phone alignments from the Gaussian model, and their tying into a network's units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
_FEWEST_UNITS, _UNITS_PER_ROOT = 400, 0.9  # The default grows as the root of the phone count.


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


class PhoneAlignments(NamedTuple):
    """A corpus's phone alignments, at 8 bytes per phone. Every process holds all of them.

    Attributes:
        contexts, moments: Each context that was seen, and its count, sum and sum of squares.
        segments: For each sequence, None if it has no alignment. The labels index ``contexts``.
    """

    phones: list[str]
    contexts: list[Context]
    moments: NDArray[np.float64]
    segments: list[Segments | None]

    @classmethod
    @torch.no_grad()
    def of(cls, model: LargeVocabularyTranscriber, batches: Batches) -> "PhoneAlignments":
        numbers = dict[Context, int]()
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
        shards = batches.process_group.all_gather([(list(numbers), moments, found)])
        if not (seen := sorted({context for own, _, _ in shards for context in own})):
            raise InputError("Every sequence is too short for its transcript.")
        numbers = {context: number for number, context in enumerate(seen)}
        sums = np.zeros((len(seen), max(len(x[0]) for _, x, _ in shards if x)))
        merged = cls(model.units.phones, seen, sums, [None] * len(batches.lengths))
        for contexts, moments, found in (shard for shard in shards if shard[0]):
            table = np.array([numbers[context] for context in contexts], np.int32)
            sums[table] += moments
            for index, (own, bounds) in found.items():
                merged.segments[index] = Segments(table[own], bounds)
        return merged

    def state(self) -> dict[str, Any]:
        """The alignments as tensors and plain values, for a resume file."""
        segments = [x and [*map(torch.from_numpy, x)] for x in self.segments]
        return self._asdict() | {"moments": torch.from_numpy(self.moments), "segments": segments}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "PhoneAlignments":
        segments = [x and Segments(*(part.numpy() for part in x)) for x in state["segments"]]
        return cls(state["phones"], state["contexts"], state["moments"].numpy(), segments)

    def tied(self, n_units: int | None) -> tuple[NetworkUnits, Sequence[Segments | None]]:
        """Return about ``n_units`` tied units, and the segments relabelled with them. Each phone's
        tree asks about its left neighbour and its place in the word. Asking about the right one too
        gives a larger denominator, a slower search and, on a few hours, more errors."""
        start, n_phones = TreeUnits(self.phones, 1), self.moments[:, 0].sum()
        n_units = n_units or max(_FEWEST_UNITS, round(_UNITS_PER_ROOT * n_phones**0.5))
        tree = grow_trees(start, self.contexts, self.moments, 0.0, _MIN_OCCURRENCES, n_units)
        units = NetworkUnits(self.phones, "chain", tied=tree)
        table = np.array([units.unit_of(x[1], tree.state(x)) for x in self.contexts], np.int32)
        return units, [x and x._replace(labels=table[x.labels]) for x in self.segments]
