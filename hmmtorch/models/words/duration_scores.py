"""Durations as an extra term in a word's score (Rabiner et al., 2.3; Peinado et al., 6)."""

import math

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.component import Component
from hmmtorch.devices import wide, widest
from hmmtorch.emissions import Statistics
from hmmtorch.errors import InputError, check_choice, check_count, check_flag, check_number
from hmmtorch.models.words.rejection import replaces

_STATES = ("fraction", "histogram", "normalized_histogram", "gaussian")
_PRIOR_COUNT = 0.1  # In each bin, so that an unseen duration is merely unlikely.
_LEAST_VARIANCE = 0.25  # In frames squared.


def _log_normal(x: Tensor, moments: Tensor) -> Tensor:
    mean, variance = moments.unbind(-1)
    return -0.5 * ((x - mean).square() / variance + (2 * math.pi * variance).log())


def _mean_and_variance(sums: Tensor) -> Tensor:
    """From sums of 1, x and x²."""
    mean, square = (sums[..., 1:] / sums[..., :1].clamp(min=1)).unbind(-1)
    return torch.stack([mean, (square - mean.square()).clamp(min=_LEAST_VARIANCE)], -1)


def _estimates(sums: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each model's sums, which start with a count, and whether to take them. A model never seen
    gets all the models', since with no terms it would beat those that have them."""
    count = sums[..., :1]
    return sums.where(count > 0, sums.sum(0)), replaces(count, known) | ~known


def _powers(x: Tensor) -> Tensor:
    return wide(torch.stack([torch.ones_like(x), x, x.square()], -1))


class DurationScore(Component):
    """Adds ``state_weight * sum(log p(state's duration)) + word_weight * log p(T)`` to a score.

    The distributions are counted from Viterbi paths once the HMMs are trained. A word's length
    ``T`` is Gaussian.

    Args:
        states: What is modelled of a state's ``d`` frames. ``"fraction"`` is a histogram of
            ``d / T``, and ``"histogram"`` one of ``d`` (SD1). ``"normalized_histogram"`` (SD2) and
            ``"gaussian"`` (SD3) are of ``d * mean(T) / T``.
        n_bins: By default 25 for fractions, and else 100, of a frame each.
        per_frame: Add the terms to the score divided by ``T`` (Peinado's eqs. 8 and 10), not to
            the score itself (eqs. 7 and 9).
        in_search: Find the best path with the states' terms in place of the arcs that stay
            (Rabiner's eq. 2), instead of adding them afterwards.
    """

    log_histograms: Tensor
    state_moments: Tensor
    word_moments: Tensor
    real: Tensor

    def __init__(
        self,
        states: str = "fraction",
        *,
        state_weight: float = 3.0,
        word_weight: float = 0.0,
        n_bins: int | None = None,
        per_frame: bool = False,
        in_search: bool = False,
    ) -> None:
        super().__init__()
        self.states = check_choice("states", states, _STATES)
        self.state_weight = check_number("state_weight", state_weight)
        self.word_weight = check_number("word_weight", word_weight)
        usual = 25 if states == "fraction" else 100
        self.n_bins = check_count("n_bins", usual if n_bins is None else n_bins)
        self.per_frame = check_flag("per_frame", per_frame)
        self.in_search = check_flag("in_search", in_search)
        if in_search and not state_weight:
            raise InputError("in_search needs a state_weight above 0.")

    def resize(self, n_models: int, n_states: int) -> None:
        """Make room for a recognizer's models. Until :meth:`update`, every term is 0."""
        self.register_buffer("log_histograms", torch.zeros(n_models, n_states, self.n_bins))
        self.register_buffer("state_moments", torch.ones(n_models, n_states, 2))
        self.register_buffer("word_moments", torch.ones(n_models, 2))
        self.register_buffer("real", torch.zeros(n_models, n_states, dtype=torch.bool))

    def word_terms(self, lengths: Tensor) -> Tensor:
        """``(B, models)``."""
        log_probs = _log_normal(lengths[:, None], self.word_moments) * self.real.any(1)
        return self._weight(self.word_weight, lengths)[:, None] * log_probs

    def state_terms(self, paths: Tensor, lengths: Tensor) -> Tensor:
        """``(B, models)``, for paths ``(B, T, models)``."""
        return self._terms(self._frames(paths)[..., None], lengths).sum((2, 3))

    def segment_graph(
        self, log_trans: Tensor | F.Band | F.SemiMarkov, lengths: Tensor, n_frames: int
    ) -> F.SemiMarkov:
        """The models' graph, with the states' terms on its segments."""
        longest = (
            log_trans.log_durations.shape[-1] if isinstance(log_trans, F.SemiMarkov) else n_frames
        )
        frames = torch.arange(1, longest + 1, device=lengths.device)
        terms = self._terms(frames.expand(len(lengths), *self.real.shape, -1), lengths)
        if isinstance(log_trans, F.SemiMarkov):
            return F.SemiMarkov(
                log_trans.log_trans, terms + log_trans.log_durations, terms + log_trans.last
            )
        if isinstance(log_trans, F.Band):
            stays = torch.arange(log_trans.log_trans.shape[-1], device=lengths.device) == 0
            return F.SemiMarkov(F.Band(log_trans.log_trans.masked_fill(stays, -math.inf)), terms)
        stays = torch.eye(log_trans.shape[-1], dtype=torch.bool, device=lengths.device)
        return F.SemiMarkov(log_trans.masked_fill(stays, -math.inf), terms)

    def set_word_lengths(self, lengths: Tensor, words: Tensor, models_per_word: int) -> None:
        """Fit each word's length. Call it before :meth:`accumulate`."""
        sums = lengths.new_zeros(len(self.real) // models_per_word, 3, dtype=widest(lengths.device))
        sums = sums.index_add_(0, words, _powers(lengths)).repeat_interleave(models_per_word, 0)
        sums, taken = _estimates(sums, self.real[:, :1])
        self.word_moments.copy_(_mean_and_variance(sums).where(taken, self.word_moments))

    def accumulate(self, paths: Tensor, lengths: Tensor, models: Tensor) -> Statistics:
        """Count each sequence's path ``(B, T)`` through its own one of ``models``."""
        values = self._values(
            self._frames(paths[..., None])[:, 0], lengths[:, None], self.word_moments[models, :1]
        )
        bins = self._bins(values)[..., None] == torch.arange(self.n_bins, device=paths.device)
        rows = torch.cat([_powers(values), bins], -1) * (paths[:, :1, None] >= 0)
        return Statistics(
            sums=rows.new_zeros(len(self.real), *rows.shape[1:]).index_add_(0, models, rows)
        )

    def update(self, statistics: Statistics, sizes: Tensor) -> None:
        """``sizes`` is each model's own number of states."""
        sums, taken = _estimates(statistics["sums"], self.real[..., None])
        log_probs = (sums[..., 3:] + _PRIOR_COUNT).log().log_softmax(-1)
        self.log_histograms.copy_(log_probs.where(taken, self.log_histograms))
        self.state_moments.copy_(_mean_and_variance(sums[..., :3]).where(taken, self.state_moments))
        self.real.copy_(torch.arange(sums.shape[1], device=sizes.device) < sizes[:, None])

    def _weight(self, weight: float, lengths: Tensor) -> Tensor:
        return weight * (lengths if self.per_frame else torch.ones_like(lengths))

    def _frames(self, paths: Tensor) -> Tensor:
        """Each state's frames ``(B, G, S)`` in paths ``(B, T, G)``."""
        counts = paths.new_zeros(len(paths), paths.shape[2], 1 + self.real.shape[1])
        return counts.scatter_add_(2, paths.mT + 1, torch.ones_like(paths.mT))[..., 1:]

    def _values(self, frames: Tensor, lengths: Tensor, mean_length: Tensor) -> Tensor:
        if self.states == "histogram":
            return wide(frames)
        return wide(frames) * (self.n_bins if self.states == "fraction" else mean_length) / lengths

    def _bins(self, values: Tensor) -> Tensor:
        return (
            (values + (0.0 if self.states == "fraction" else 0.5)).long().clamp(max=self.n_bins - 1)
        )

    def _terms(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """The weighted log probabilities of durations ``(B, G, S, n)``."""
        lengths = lengths.view(-1, 1, 1, 1)
        values = self._values(frames, lengths, self.word_moments[:, :1, None])
        if self.states == "gaussian":
            log_probs = _log_normal(
                values.to(self.state_moments.dtype), self.state_moments[:, :, None]
            )
        else:
            log_probs = self.log_histograms[None].take_along_dim(self._bins(values), -1)
        return self._weight(self.state_weight, lengths) * log_probs * self.real[..., None]
