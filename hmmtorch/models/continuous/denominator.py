"""Lattice-free MMI: the competitors are all the paths through a bigram of tied states.

A state implies its phone and much of that phone's context, so this is a weak phone-level language
model, whose size does not depend on the vocabulary. A competitor is boosted for each frame at which
it has the wrong phone (Povey and others, 2008).
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch import functional as F
from hmmtorch.decoding.ngrams import Array
from hmmtorch.devices import to_device

_BOOST = 0.1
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
        self._moves = torch.cat([2 * states, 2 * sources + 1, 2 * states + 1, 2 * junction])
        self._weights = torch.cat(
            [fill, probs[sources, targets], fill * _BACK_OFF, fill / size]
        ).log()

    def boosted(self, scores: Tensor, states: Array) -> Tensor:
        """Scaled ``scores`` ``(B, T, S)``, raised where the phone is not that of ``states``."""
        spoken = self._phones[to_device(torch.from_numpy(states), scores.device)]
        return (_BOOST * self._is_other.to(scores.dtype))[spoken].add_(scores)

    def total(self, scores: Tensor, moves: Tensor, lengths: Tensor) -> Tensor:
        """The log sum over every path, given scaled ``scores`` and flattened ``moves``."""
        log_weights = self._weights + pad(moves, (0, 1))[self._moves]
        arcs = F.Arcs(self._sources, self._targets, log_weights, 1)
        ends = self._log_probs[-1, :-1], self._log_probs[:-1, -1] + moves[1::2]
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
        onward = self._log_probs[states, following] + moves[2 * own + 1]
        steps = torch.stack([moves[2 * own], onward.where(following >= 0, -math.inf)], -1)
        first = self._log_probs[-1, own[:, :1]]
        log_start = pad(first, (0, own.shape[1] - 1), value=-math.inf)
        log_end = onward.where((states >= 0) & (following < 0), -math.inf)
        emitted = scores.gather(2, own[:, None].expand(*scores.shape[:2], -1))
        return F.log_likelihood(emitted, F.Band(steps), log_start, log_end, lengths)
