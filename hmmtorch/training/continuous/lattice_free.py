"""Lattice-free MMI: the competitors are all the paths through a bigram of tied states.

A state implies its phone and much of that phone's context, so this is a weak phone-level language
model, whose size does not depend on the vocabulary. A competitor is boosted for each frame at which
it has the wrong phone (Povey and others, 2008).
"""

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
from hmmtorch.decoding.topology import LEAVE, NO_MOVE, STAY, move_index, move_table
from hmmtorch.devices import to_device
from hmmtorch.models import LargeVocabularyTranscriber
from hmmtorch.models.alignment import frame_states
from hmmtorch.models.continuous.losses import Totals, scaled
from hmmtorch.progress import track

_BACK_OFF = 1e-4  # The probability of leaving for any state at all.


class StateBigram:
    """From ``counts`` ``(S + 1, S + 1)`` of one state after another. The last row and column are
    the start and the end of a sequence. ``phones`` has a number for each state's phone."""

    def __init__(self, counts: Tensor, phones: Sequence[int]) -> None:
        distinct, rows = torch.tensor(phones).unique(return_inverse=True)
        size, self._phones = len(counts) - 1, to_device(rows, counts.device)
        self._is_other = torch.arange(len(distinct)).to(self._phones)[:, None] != self._phones
        probs = (1 - _BACK_OFF) * counts.float() / counts.sum(1, keepdim=True).clamp(min=1)
        self._log_probs = (probs + _BACK_OFF / size).log()
        sources, targets = probs[:size, :size].nonzero().T
        states = torch.arange(size, device=counts.device)
        junction, fill = torch.full_like(states, size), probs.new_ones(size)
        self._sources = torch.cat([states, sources, states, junction])
        self._targets = torch.cat([states, targets, junction, states])
        leaving = move_index(torch.cat([sources, states]), LEAVE)
        moves = move_index(states, STAY), leaving, torch.full_like(states, NO_MOVE)
        weights = fill, probs[sources, targets], fill * _BACK_OFF, fill / size
        self._moves, self._weights = torch.cat(moves), torch.cat(weights).log()

    @classmethod
    def counted(
        cls, model: LargeVocabularyTranscriber, batches: Batches, progress: bool
    ) -> "StateBigram":
        """The bigram of ``model``'s alignments of ``batches``."""
        size = model.emissions.n_states + 1
        counts = torch.zeros(size, size, device=model.device)
        for batch in track(batches, "Counting state bigrams", show=progress):
            for path in (x.path for x in model.best_paths(batch) if x.path):
                states = to_device(torch.from_numpy(np.array([-1, *path.states, -1])), model.device)
                counts.index_put_((states[:-1], states[1:]), counts.new_ones(()), accumulate=True)
        batches.team.all_reduce([counts])
        return cls(counts, model.units.phone_numbers())

    def boosted(self, scores: Tensor, states: Array, boost: float) -> Tensor:
        """Scaled ``scores`` ``(B, T, S)``, raised where the phone is not that of ``states``."""
        spoken = self._phones[to_device(torch.from_numpy(states), scores.device)]
        return (boost * self._is_other.to(scores.dtype))[spoken].add_(scores)

    def total(self, scores: Tensor, moves: Tensor, lengths: Tensor) -> Tensor:
        """The log sum over every path, given scaled ``scores`` and transitions ``moves``."""
        log_weights = self._weights + move_table(moves)[self._moves]
        arcs = F.Arcs(self._sources, self._targets, log_weights, 1)
        ends = self._log_probs[-1, :-1], self._log_probs[:-1, -1] + moves[:, LEAVE]
        return F.log_likelihood(scores, arcs, *ends, lengths)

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
    whose competitors are not boosted. The rest is as for ``fit_discriminative``."""

    bigram: StateBigram | None
    frame_boost: float
    feature_noise: float

    def __call__(self, model: LargeVocabularyTranscriber, batch: Batch) -> Totals:
        noisy, scale = self._noisy(model, batch), model.path_scale
        if (bigram := self.bigram) is None:
            return model.path_totals(noisy)
        paths, moves = [x.path for x in model.best_paths(batch)], scale * model.transitions()
        values = scaled(model.emissions(noisy.frames), scale)
        values = bigram.boosted(values, frame_states(paths, values.shape[1]), self.frame_boost)
        numerator = bigram.along(values, moves, batch.lengths, [x and x.states for x in paths])
        return Totals(numerator, bigram.total(values, moves, batch.lengths))

    def _noisy(self, model: LargeVocabularyTranscriber, batch: Batch) -> Batch:
        """Evaluation has noise too, so that its losses are comparable, but always the same."""
        generator = None if model.training else torch.Generator(model.device).manual_seed(0)
        variances = (model.emissions.covariances * model.emissions.weights[..., None]).detach()
        noise = torch.empty_like(batch.frames).normal_(0, self.feature_noise, generator=generator)
        deviations = variances.sum(1).mean(0).sqrt().to(noise)
        return batch._replace(frames=batch.frames + noise * deviations)
