"""Acoustic scores as an aligner changes them, and what it measures along a path."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import plan_batches
from hmmtorch.decoding.ngrams import Array
from hmmtorch.decoding.search import BlockScores, Scores, SearchGraph
from hmmtorch.decoding.units import Units
from hmmtorch.devices import to_device, wide
from hmmtorch.models.alignment import Path

_NOT_SILENT = -30.0  # The score of speech at a frame of digital silence, where silence has 0.
_FILLER_DEFICIT = 0.4  # With less, fillers take the place of right words in noise.
_FILLED_PAUSE = -0.5  # For each frame. One filler then spans a passage, with its pauses.
_NODES, _FRAMES = 18, 1 << 15  # In a stretch of a path, and in a batch of stretches.
_TEMPERING = 2.0  # Over lm_weight, it is the acoustic scale of the boundaries' posteriors.
_N_BACKGROUND = 48


class AlignmentScores(Scores):
    """A model's ``scores``, with silence certain at the ``silent`` frames ``(B, T)``.

    With ``fillers``, garbage scores a fixed part of the way from the best state to the average
    one. So it fits any speech, whatever it was trained on.
    """

    def __init__(self, scores: Scores, units: Units, silent: Tensor | None, fillers: bool) -> None:
        self._scores, self._units, self._silent, self._fillers = scores, units, silent, fillers
        self.lengths, self.log_transitions = scores.lengths, scores.log_transitions

    def _silenced(self, values: Tensor, silent: Tensor, states: Tensor) -> Tensor:
        return values.where(~silent[..., None], _NOT_SILENT * (states >= len(self._units.silence)))

    def _changed(self, values: Tensor, first: int) -> Tensor:
        states = torch.arange(values.shape[2], device=values.device)
        if self._fillers:
            filler = values.amax(2).lerp(values.mean(2), _FILLER_DEFICIT).nan_to_num(-math.inf)
            filler = filler.maximum(values[..., : len(self._units.silence)].amax(2) + _FILLED_PAUSE)
            garbage = (self._units.garbage[0] <= states) & (states <= self._units.garbage[-1])
            values = values.where(~garbage, filler[..., None])
        if self._silent is None:
            return values
        return self._silenced(values, self._silent[:, first : first + values.shape[1]], states)

    @property
    def values(self) -> Tensor:  # type: ignore[override]
        return self._changed(self._scores.values, 0)

    def in_blocks(self, graph: SearchGraph | None) -> BlockScores:
        score = self._scores.in_blocks(None if self._fillers else graph)
        return lambda first, stop, active: self._changed(score(first, stop, active), first)

    def of(self, rows: list[int]) -> Scores:
        silent = None if self._silent is None else self._silent[rows]
        return AlignmentScores(self._scores.of(rows), self._units, silent, self._fillers)

    def at(self, rows: Tensor, times: Tensor, states: Tensor) -> Tensor:
        values = self._scores.at(rows, times, states)
        if self._silent is None:
            return values
        return self._silenced(values, self._silent[rows[:, None], times], states[:, None])


class Measures(NamedTuple):
    """The boundaries and the goodness of fit of a path's nodes.

    Attributes:
        bounds: The expected frame at which each node starts, and then the end.
        fits: Each node's log likelihood per frame, less that of a mixture of states of all kinds.
    """

    bounds: Array
    fits: Array


def _stretches(path: Path) -> list[tuple[int, int]]:
    """Split a path into ranges of nodes, inside phones if possible, to fix no phone boundary."""
    edges = [0]
    while (stop := edges[-1] + _NODES) < len(path.nodes):
        edges.append(next((x for x in range(stop, stop - 3, -1) if path.nodes[x].position), stop))
    return list(zip(edges, [*edges[1:], len(path.nodes)], strict=True))


def measured(
    scores: Scores, paths: Sequence[Path | None], lm_weight: float
) -> list[Measures | None]:
    """Forward-backward along each path, a stretch at a time."""
    device, n_states = scores.lengths.device, len(scores.log_transitions)
    found = [x and Measures(x.bounds.astype(np.float64), np.zeros(len(x.nodes))) for x in paths]
    stretches = [
        (row, first, stop, path, own)
        for row, (path, own) in enumerate(zip(paths, found, strict=True))
        if path and own
        for first, stop in _stretches(path)
    ]
    lengths = np.array([x.bounds[b] - x.bounds[a] for _, a, b, x, _ in stretches], np.int64)
    places = torch.arange(_NODES, device=device)
    log_trans = ((places - places[:, None]) // 2 == 0).float().log()
    background = np.arange(0, n_states, 1 + n_states // _N_BACKGROUND)
    for group in plan_batches(lengths, _FRAMES):
        own = [stretches[index] for index in group]
        states = np.zeros((len(own), _NODES), np.int64)
        for row, (_, first, stop, path, _) in zip(states, own, strict=True):
            row[: stop - first] = path.states[first:stop]
        table = np.array([(row, x.bounds[a], b - a - 1) for row, a, b, x, _ in own], np.int64)
        times = table[:, 1:2] + np.minimum(np.arange(lengths[group[0]]), lengths[group, None] - 1)
        parts = table[:, 0], times, states, background[None], table[:, 2:], lengths[group]
        rows, frames, nodes, others, lasts, sizes = (
            to_device(torch.from_numpy(np.ascontiguousarray(x)), device) for x in parts
        )
        values, usual = scores.at(rows, frames, nodes), scores.at(rows, frames, others)
        values = values - usual.logsumexp(2, keepdim=True) + math.log(len(background))
        graph = log_trans, (places == 0).float().log(), (places == lasts).float().log()
        occupancy = F.posteriors(values * min(1.0, _TEMPERING / lm_weight), *graph, lengths=sizes)
        durations = wide(occupancy.sum(1))
        fits = (occupancy * values.nan_to_num(0.0, 0.0, 0.0)).sum(1) / durations.clamp(min=1)
        sums = durations.cumsum(1).numpy(force=True), fits.numpy(force=True)
        for (_, first, stop, _, result), ends, fit in zip(own, *sums, strict=True):
            result.bounds[first + 1 : stop] = result.bounds[first] + ends[: stop - first - 1]
            result.fits[first:stop] = fit[: stop - first]
    return found
