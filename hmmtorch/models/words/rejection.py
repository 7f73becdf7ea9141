"""Rejecting unreliable decisions and out-of-vocabulary sounds."""

import math
import warnings
from abc import ABC, abstractmethod
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch
from hmmtorch.component import Component
from hmmtorch.devices import wide
from hmmtorch.emissions import Statistics
from hmmtorch.errors import InputError, check_flag

_MIN_COUNT_TO_REPLACE = 10
_PENALTIES = [*(2.0**n for n in range(2, 14)), 1e9]  # Tried for a background's changes of state.
_KEPT_LEAD = 0.6  # Of the training words' lead over a background that never changes state.


def enough_data(count: Tensor, known: Tensor) -> Tensor:
    """Whether to use an estimate from ``count`` sequences.

    Replacing a ``known`` one takes more, so that a little further training cannot overwrite an
    estimate from a whole corpus.
    """
    return count >= torch.where(known, _MIN_COUNT_TO_REPLACE, 1)


class Rejector(Component, ABC):
    """Rejects a decision whose support, a confidence measure, is below ``threshold``."""

    _threshold: float

    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.threshold = threshold

    @property
    def threshold(self) -> float:
        return self._threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"threshold must be a number, not {value!r}.")
        self._threshold = float(value)

    @abstractmethod
    def forward(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Tensor:
        """The support ``(B,)`` for each decision.

        Args:
            scores: Every word's score, ``(B, words)``.
            lengths: Each sequence's number of frames, ``(B,)``.
            words: The index of each chosen word, ``(B,)``.
        """

    def evidence(self, model: Any, batch: Batch) -> tuple[Tensor, ...]:
        """Internal: any further arguments of :meth:`forward` and :meth:`accumulate`."""
        return ()

    def resize(self, n_words: int) -> None:
        """Allocate any per-word statistics, for a vocabulary of ``n_words``."""

    @abstractmethod
    def accumulate(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Statistics:
        """Sufficient statistics of a training batch, whose true word indices are ``words``.

        ``scores`` and ``lengths`` are as for :meth:`forward`.
        """

    @abstractmethod
    def update(self, statistics: Statistics) -> None:
        """Fit the rejector to the ``statistics`` of :meth:`accumulate`, summed over batches."""


class MarginRejector(Rejector):
    """Rejects a decision whose margin over the runner-up is small, to catch confusable words.

    The support is the per-frame score margin divided by its mean on the training data. Until it
    is trained, it accepts everything.

    Args:
        threshold: The minimum support, as a fraction of that mean margin.
    """

    mean_lead: Tensor

    def __init__(self, threshold: float = 0.1) -> None:
        super().__init__(threshold)
        self.register_buffer("mean_lead", torch.zeros(()))

    def forward(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Tensor:
        margins = _margin(scores, lengths, words)
        return torch.where(self.mean_lead > 0, margins / self.mean_lead, math.inf)

    def accumulate(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Statistics:
        margins = _margin(wide(scores), lengths, scores.argmax(1))
        known = margins.isfinite() & _score_of(scores, words).isfinite()
        return Statistics(count=wide(known.sum()), total=margins.where(known, 0.0).sum())

    def update(self, statistics: Statistics) -> None:
        mean, count = statistics["total"] / statistics["count"], statistics["count"]
        self.mean_lead.copy_(mean.where(enough_data(count, self.mean_lead > 0), self.mean_lead))


def _score_of(scores: Tensor, words: Tensor) -> Tensor:
    return scores.gather(1, words[:, None])[:, 0]


def _margin(scores: Tensor, lengths: Tensor, words: Tensor) -> Tensor:
    runner_up = scores.scatter(1, words[:, None], -math.inf).amax(1)
    return (_score_of(scores, words) - runner_up) / lengths


class ScoreRejector(Rejector):
    """Rejects a decision with an unusually low score. It accepts noise that a silence state fits.

    The support is the z-score of the best word's score among that word's training scores (Peinado
    et al., section 6). A word is never rejected until it has had two different training scores.

    Args:
        threshold: The minimum z-score: the paper's ``-alpha``.
        per_frame: Divide each score by its number of frames (eqs. 7 to 10). If False, it is eq. 11.
    """

    means: Tensor
    stds: Tensor

    def __init__(self, threshold: float = -3.0, *, per_frame: bool = True) -> None:
        super().__init__(threshold)
        self.per_frame = check_flag("per_frame", per_frame)

    def forward(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Tensor:
        chosen = self._normalized(_score_of(scores, words), lengths)
        return (chosen - self.means[words]) / self.stds[words]

    def resize(self, n_words: int) -> None:
        self.register_buffer("means", torch.full((n_words,), -math.inf))
        self.register_buffer("stds", torch.ones(n_words))

    def accumulate(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Statistics:
        x = self._normalized(wide(_score_of(scores, words)), lengths)[:, None]
        rows = torch.cat([torch.ones_like(x), x, x.square()], 1).where(x.isfinite(), 0.0)
        return Statistics(sums=rows.new_zeros(len(self.means), 3).index_add_(0, words, rows))

    def update(self, statistics: Statistics) -> None:
        count, total, squares = statistics["sums"].T
        means = total / count
        stds = (squares / count - means.square()).sqrt()
        known = (stds > 1e-6 * means.abs()) & enough_data(count, self.means.isfinite())
        self.means.copy_(means.where(known, self.means))
        self.stds.copy_(stds.where(known, self.stds))

    def _normalized(self, scores: Tensor, lengths: Tensor) -> Tensor:
        return scores / lengths if self.per_frame else scores


class BackgroundRejector(Rejector):
    """Rejects a recording that a background model explains about as well as the best word does.

    The background is an HMM of all the words' states, in any order, with a penalty for each change
    of state. It fits noise better than a word can. Training sets the penalty. The support is the
    word's lead per frame, over its mean in training. Until it is trained, it accepts everything.

    Args:
        threshold: The minimum support, as a fraction of that mean lead.
    """

    mean_lead: Tensor
    penalty: Tensor

    def __init__(self, threshold: float = 0.1) -> None:
        super().__init__(threshold)
        self.register_buffer("mean_lead", torch.zeros(()))
        self.register_buffer("penalty", torch.zeros(()))

    def evidence(self, model: Any, batch: Batch) -> tuple[Tensor, ...]:
        return (model.emit(batch.frames, batch.lengths),)

    def forward(self, scores: Tensor, lengths: Tensor, words: Tensor, *states: Tensor) -> Tensor:
        """The support ``(B,)`` for each decision, from ``scores``, ``lengths`` and ``words`` as
        for ``Rejector``. ``states`` is every state's log score, ``(B, T, S)``."""
        lead = (_score_of(scores, words) - _background(states[0], lengths, self.penalty)) / lengths
        return torch.where(self.mean_lead > 0, lead / self.mean_lead, math.inf)

    def accumulate(
        self, scores: Tensor, lengths: Tensor, words: Tensor, *states: Tensor
    ) -> Statistics:
        """Sufficient statistics of a training batch, whose true word indices are ``words``.
        ``scores``, ``lengths`` and ``states`` are as for :meth:`forward`."""
        others = torch.stack([_background(states[0], lengths, x) for x in _PENALTIES], 1)
        leads = wide(_score_of(scores, words)[:, None] - others) / lengths[:, None]
        known = leads.isfinite().all(1, keepdim=True)
        return Statistics(count=wide(known.sum()), total=leads.where(known, 0.0).sum(0))

    def update(self, statistics: Statistics) -> None:
        if enough_data(statistics["count"], self.mean_lead > 0):
            leads = (statistics["total"] / statistics["count"]).numpy(force=True)
            self.mean_lead.fill_(lead := _KEPT_LEAD * leads[-1])
            self.penalty.fill_(np.exp(np.interp(lead, leads, np.log(_PENALTIES))))
            if lead <= 0:
                message = "The words fit no better than single states, so nothing will be rejected."
                warnings.warn(message, stacklevel=2)


def _background(state_scores: Tensor, lengths: Tensor, penalty: Tensor | float) -> Tensor:
    """The log sum over paths that stay in a state for free, or pay to pass through a junction."""
    states = torch.arange(size := state_scores.shape[2], device=lengths.device)
    junction, free = torch.full_like(states, size), state_scores.new_zeros(size)
    ends = torch.cat([states, states, junction]), torch.cat([states, junction, states])
    arcs = F.Arcs(*ends, torch.cat([free, free - penalty, free]), 1)
    return F.log_likelihood(state_scores, arcs, free, lengths=lengths)
