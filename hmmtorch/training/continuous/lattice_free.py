"""Lattice-free MMI: the competitors are all the paths through a bigram of tied states.

A state implies its phone and much of that phone's context, so this is a weak phone-level language
model, whose size does not depend on the vocabulary. A competitor is boosted for each frame at which
it has the wrong phone (Povey and others, 2008).
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.decoding.ngrams import Array
from hmmtorch.decoding.topology import LEAVE, STAY
from hmmtorch.devices import to_device
from hmmtorch.kernels.prepared import (
    PackedGraphs,
    StateGraph,
    SweepInputs,
    WithGradient,
    prepare,
    totals,
)
from hmmtorch.models import LargeVocabularyTranscriber
from hmmtorch.models.alignment import Path, frame_states
from hmmtorch.models.continuous.losses import Totals, scaled

_BACK_OFF = 1e-4  # The probability of leaving for any state at all.

Paths = Sequence[Path | None]


def aligned_paths(model: LargeVocabularyTranscriber, batches: Batches, progress: bool) -> Paths:
    """Every sequence's forced alignment, without the labels of its nodes."""

    def align(batch: Batch) -> list[tuple[int, Path | None]]:
        paths = (x.path and x.path._replace(nodes=[]) for x in model.best_paths(batch))
        return [*zip(batch.indices.tolist(), paths, strict=True)]

    with torch.no_grad():
        shards = batches.process_group.all_gather([batches.each(align, "Aligning" * progress)])
    return [path for _, path in sorted(itertools.chain(*shards))]


class StateBigram:
    """A bigram of states, from ``counts`` ``(S + 1, S + 1)`` whose last row and column are the
    start and the end of a sequence. ``phones`` has a number for each state's phone."""

    def __init__(self, counts: Tensor, phones: Sequence[int]) -> None:
        distinct, rows = torch.tensor(phones).unique(return_inverse=True)
        size, self._phones = len(counts) - 1, to_device(rows, counts.device)
        self._is_other = torch.arange(len(distinct)).to(self._phones)[:, None] != self._phones
        probs = (1 - _BACK_OFF) * counts.float() / counts.sum(1, keepdim=True).clamp(min=1)
        self._log_probs = (probs + _BACK_OFF / size).log()
        # Each state has a node for its first frame, one for further frames, and a junction. Its
        # transitions can then be part of the scores, so the graph's own weights never change.
        table, log_probs = probs[:size, :size].numpy(force=True), self._log_probs.numpy(force=True)
        (sources, targets), states = table.nonzero(), np.arange(2 * size)
        after, anywhere = 2 * size + np.arange(size), 3 * size
        arcs = [
            (states, states | 1, 0.0),
            (states, after.repeat(2), 0.0),
            (after[sources], 2 * targets, np.log(table[sources, targets])),
            (after, anywhere, math.log(_BACK_OFF)),
            (anywhere, states[::2], -math.log(size)),
        ]
        log_start = np.where(states % 2, -math.inf, log_probs[-1, :-1].repeat(2))
        graph = prepare(StateGraph.of(states, log_start, log_probs[:-1, -1].repeat(2), *arcs))
        self._packed = functools.cache(functools.partial(PackedGraphs.of, [graph], counts.device))

    @classmethod
    def counted(cls, model: LargeVocabularyTranscriber, paths: Paths) -> "StateBigram":
        """The bigram of the states of ``paths``."""
        size = model.emissions.n_states + 1
        said = np.concatenate([[-1], *(np.append(x.states, -1) for x in paths if x)]) % size
        counts = np.bincount(said[:-1] * size + said[1:], minlength=size**2).reshape(size, size)
        return cls(to_device(torch.from_numpy(counts), model.device), model.units.phone_numbers())

    def boosted(self, scores: Tensor, states: Array, boost: float) -> Tensor:
        """Scaled ``scores`` ``(B, T, S)``, raised where the phone is not that of ``states``."""
        spoken = self._phones[to_device(torch.from_numpy(states), scores.device)]
        return (boost * self._is_other.to(scores.dtype))[spoken].add_(scores)

    def total(self, scores: Tensor, moves: Tensor, lengths: Tensor) -> Tensor:
        """The log sum over every path, given scaled ``scores`` and transitions ``moves``."""
        leave_or_stay = torch.stack([moves[:, LEAVE], moves[:, STAY]], 1).to(scores)
        both = (scores[..., None] + leave_or_stay).flatten(2)
        occupancy = torch.zeros_like(both if both.requires_grad else both[:0])
        levels, graphs = both.new_zeros(both.shape[:2]), torch.zeros_like(lengths)
        inputs = SweepInputs(both.detach(), levels, lengths, graphs, self._packed(both.dtype))
        return WithGradient.apply(both, totals(inputs, occupancy, 1.0).to(both), occupancy)

    def along(
        self, scores: Tensor, moves: Tensor, lengths: Tensor, paths: Sequence[Array | None]
    ) -> Tensor:
        """The part of :meth:`total` that visits the states of ``paths`` in order, at any pace."""
        table = np.full((len(paths), 1 + max(0 if x is None else len(x) for x in paths)), -1)
        for row, path in zip(table, paths, strict=True):
            row[: 0 if path is None else len(path)] = () if path is None else path
        states = to_device(torch.from_numpy(table), scores.device)
        following, own = states.roll(-1, 1), states.clamp(min=0)
        onward = self._log_probs[states, following] + moves[own, LEAVE]
        steps = torch.stack([moves[own, STAY], onward.where(following >= 0, -math.inf)], -1)
        first = self._log_probs[-1, own[:, :1]]
        log_start = pad(first, (0, own.shape[1] - 1), value=-math.inf)
        log_end = onward.where((states >= 0) & (following < 0), -math.inf)
        emitted = scores.gather(2, own[:, None].expand(*scores.shape[:2], -1))
        return F.log_likelihood(emitted, F.Band(steps), log_start, log_end, lengths)


@dataclass(frozen=True)
class LatticeFreeLoss:
    """A large-vocabulary model's ``SequenceLoss``. With no ``bigram`` it is over the word graph,
    whose competitors are not boosted. Otherwise the numerators are the states of ``paths``. The
    rest is as for ``fit_discriminative``."""

    bigram: StateBigram | None
    paths: Paths
    frame_boost: float
    feature_noise: float

    def __call__(self, model: LargeVocabularyTranscriber, batch: Batch) -> Totals:
        noisy, scale = self._noisy(model, batch), model.path_scale
        if (bigram := self.bigram) is None:
            return model.path_totals(noisy)
        paths, moves = [self.paths[x] for x in batch.indices], scale * model.transitions()
        values = scaled(model.emissions(noisy.frames), scale)
        values = bigram.boosted(values, frame_states(paths, values.shape[1]), self.frame_boost)
        numerator = bigram.along(values, moves, batch.lengths, [x and x.states for x in paths])
        return Totals(numerator, bigram.total(values, moves, batch.lengths))

    def _noisy(self, model: LargeVocabularyTranscriber, batch: Batch) -> Batch:
        """Add feature noise. Evaluation gets fixed noise, so that its losses are comparable."""
        generator = None if model.training else torch.Generator(model.device).manual_seed(0)
        variances = (model.emissions.covariances * model.emissions.weights[..., None]).detach()
        noise = torch.empty_like(batch.frames).normal_(0, self.feature_noise, generator=generator)
        deviations = variances.sum(1).mean(0).sqrt().to(noise)
        return batch._replace(frames=batch.frames + noise * deviations)
