"""Declining to recognise what fits too badly."""

import math
from abc import ABC, abstractmethod
from numbers import Real

import torch
from torch import Tensor

from hmmtorch.component import Component
from hmmtorch.devices import wide
from hmmtorch.emissions import Statistics
from hmmtorch.errors import InputError, check_flag

_ENOUGH = 10


def replaces(count: Tensor, known: Tensor) -> Tensor:
    """Whether an estimate from ``count`` sequences is taken. It needs more if one is ``known``, so
    that a little more training cannot undo a whole corpus's."""
    return count >= torch.where(known, _ENOUGH, 1)


class Rejector(Component, ABC):
    """Rejects a decision whose support is below ``threshold``."""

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
        """The support ``(B,)`` for the chosen ``words``, given every word's ``scores``."""

    def resize(self, n_words: int) -> None:
        """Make room for a vocabulary."""

    @abstractmethod
    def accumulate(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Statistics:
        """Sums over training sequences, given the spoken ``words``."""

    @abstractmethod
    def update(self, statistics: Statistics) -> None:
        """Learn from those sums."""


class MarginRejector(Rejector):
    """The support is the best word's lead over the next, for each frame, as a fraction of the mean
    lead in the training data. It catches confusions between words."""

    mean_lead: Tensor

    def __init__(self, threshold: float = 0.1) -> None:
        super().__init__(threshold)
        self.register_buffer("mean_lead", torch.zeros(()))

    def forward(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Tensor:
        """Until it has seen training data, it accepts everything."""
        return torch.where(
            self.mean_lead > 0, _lead(scores, lengths, words) / self.mean_lead, math.inf
        )

    def accumulate(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Statistics:
        leads = _lead(wide(scores), lengths, scores.argmax(1))
        known = leads.isfinite() & _own(scores, words).isfinite()
        return Statistics(count=wide(known.sum()), total=leads.where(known, 0.0).sum())

    def update(self, statistics: Statistics) -> None:
        mean, count = statistics["total"] / statistics["count"], statistics["count"]
        self.mean_lead.copy_(mean.where(replaces(count, self.mean_lead > 0), self.mean_lead))


def _own(scores: Tensor, words: Tensor) -> Tensor:
    return scores.gather(1, words[:, None])[:, 0]


def _lead(scores: Tensor, lengths: Tensor, words: Tensor) -> Tensor:
    return (_own(scores, words) - scores.scatter(1, words[:, None], -math.inf).amax(1)) / lengths


class ScoreRejector(Rejector):
    """The support is the best word's score, in standard deviations from its mean on its training
    data (Peinado et al., section 6). It also catches sounds that are no word at all.

    Args:
        threshold: The paper's ``-alpha``.
        per_frame: Divide each score by its frames (eqs. 7 to 10). If False, it is eq. 11.
    """

    means: Tensor
    stds: Tensor

    def __init__(self, threshold: float = -3.0, *, per_frame: bool = True) -> None:
        super().__init__(threshold)
        self.per_frame = check_flag("per_frame", per_frame)

    def forward(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Tensor:
        return (self._normalized(_own(scores, words), lengths) - self.means[words]) / self.stds[
            words
        ]

    def resize(self, n_words: int) -> None:
        """A word is never rejected until two different scores of it have been seen."""
        self.register_buffer("means", torch.full((n_words,), -math.inf))
        self.register_buffer("stds", torch.ones(n_words))

    def accumulate(self, scores: Tensor, lengths: Tensor, words: Tensor) -> Statistics:
        x = self._normalized(wide(_own(scores, words)), lengths)[:, None]
        rows = torch.cat([torch.ones_like(x), x, x.square()], 1).where(x.isfinite(), 0.0)
        return Statistics(sums=rows.new_zeros(len(self.means), 3).index_add_(0, words, rows))

    def update(self, statistics: Statistics) -> None:
        count, total, squares = statistics["sums"].T
        means = total / count
        stds = (squares / count - means.square()).sqrt()
        known = (stds > 1e-6 * means.abs()) & replaces(count, self.means.isfinite())
        self.means.copy_(means.where(known, self.means))
        self.stds.copy_(stds.where(known, self.stds))

    def _normalized(self, scores: Tensor, lengths: Tensor) -> Tensor:
        return scores / lengths if self.per_frame else scores
