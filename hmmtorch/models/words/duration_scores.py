"""Durations as an extra term in a word's score (Rabiner et al., 2.3; Peinado et al., 6)."""

import math

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.component import Component
from hmmtorch.devices import at_least_float32, compute_dtype, wide, widest_dtype
from hmmtorch.emissions import Statistics
from hmmtorch.errors import InputError, check_choice, check_count, check_flag, check_number
from hmmtorch.models.words.rejection import enough_data

_STATE_MODELS = ("fraction", "histogram", "normalized_histogram", "gaussian")
_PSEUDO_COUNT = 0.1  # Per bin, so that an unseen duration is merely unlikely.
_VARIANCE_FLOOR = 0.25  # In frames squared.


def _log_normal(x: Tensor, moments: Tensor) -> Tensor:
    mean, variance = moments.unbind(-1)
    return -0.5 * ((x - mean).square() / variance + (2 * math.pi * variance).log())


def _mean_and_variance(sums: Tensor) -> Tensor:
    """The mean and the floored variance, from sums of 1, x and x²."""
    mean, square = (sums[..., 1:] / sums[..., :1].clamp(min=1)).unbind(-1)
    return torch.stack([mean, (square - mean.square()).clamp(min=_VARIANCE_FLOOR)], -1)


def _backed_off(sums: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each model's sums, which start with a count, and whether to update its estimate.

    A model with no data gets the sums pooled over all models, since without duration terms it
    would outscore those that have them.
    """
    count = sums[..., :1]
    return sums.where(count > 0, sums.sum(0)), enough_data(count, known) | ~known


def _powers(x: Tensor) -> Tensor:
    return wide(torch.stack([torch.ones_like(x), x, x.square()], -1))


class DurationScore(Component):
    """Adds ``state_weight * sum(log p(state's duration)) + word_weight * log p(T)`` to a score.

    The distributions are estimated from Viterbi paths once the HMMs are trained. A word's length
    ``T`` in frames is Gaussian.

    Args:
        states: The model of a state's duration of ``d`` frames. ``"fraction"`` is a histogram of
            ``d / T``, and ``"histogram"`` one of ``d`` (SD1). ``"normalized_histogram"`` (SD2) and
            ``"gaussian"`` (SD3) model ``d * mean(T) / T``.
        state_weight, word_weight: The weights of the state and word duration terms.
        n_bins: Histogram bins. By default 25 for ``"fraction"``, and otherwise 100 of one frame.
        per_frame: Add the terms to the score divided by ``T`` (Peinado's eqs. 8 and 10), not to
            the score itself (eqs. 7 and 9).
        in_search: Use the state terms in place of self-loops during the Viterbi search
            (Rabiner's eq. 2), instead of adding them afterwards.
    """

    log_histograms: Tensor
    state_moments: Tensor
    word_moments: Tensor
    real: Tensor  # Which states are fitted and are not padding, (models, S).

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
        self.states = check_choice("states", states, _STATE_MODELS)
        self.state_weight = check_number("state_weight", state_weight)
        self.word_weight = check_number("word_weight", word_weight)
        default_bins = 25 if states == "fraction" else 100
        self.n_bins = check_count("n_bins", default_bins if n_bins is None else n_bins)
        self.per_frame = check_flag("per_frame", per_frame)
        self.in_search = check_flag("in_search", in_search)
        if in_search and not state_weight:
            raise InputError(f"in_search=True needs a state_weight above 0, not {state_weight}.")

    def resize(self, n_models: int, n_states: int) -> None:
        """Allocate ``n_models`` models of ``n_states``. Every term is 0 until :meth:`update`."""
        self.register_buffer("log_histograms", torch.zeros(n_models, n_states, self.n_bins))
        self.register_buffer("state_moments", torch.ones(n_models, n_states, 2))
        self.register_buffer("word_moments", torch.ones(n_models, 2))
        self.register_buffer("real", torch.zeros(n_models, n_states, dtype=torch.bool))

    def word_terms(self, lengths: Tensor) -> Tensor:
        """The weighted word duration terms ``(B, models)`` of sequence ``lengths`` ``(B,)``."""
        log_probs = _log_normal(lengths[:, None], self.word_moments) * self.real.any(1)
        return self._weight(self.word_weight, lengths)[:, None] * log_probs

    def state_terms(self, paths: Tensor, lengths: Tensor) -> Tensor:
        """The weighted state duration terms ``(B, models)``, summed over states.

        ``paths`` are Viterbi paths ``(B, T, models)``, and ``lengths`` is ``(B,)``.
        """
        return self._terms(self._state_durations(paths)[..., None], lengths).sum((2, 3))

    def segment_graph(
        self, log_trans: Tensor | F.Band | F.SemiMarkov, lengths: Tensor, n_frames: int
    ) -> F.SemiMarkov:
        """A semi-Markov graph that scores each segment with its state's duration term.

        Args:
            log_trans: The stacked models' transitions.
            lengths: Each sequence's number of frames, ``(B,)``.
            n_frames: The padded length, which limits a segment unless ``log_trans`` already does.
        """
        longest = n_frames
        if isinstance(log_trans, F.SemiMarkov):
            longest = log_trans.log_durations.shape[-1]
        frames = torch.arange(1, longest + 1, device=lengths.device)
        terms = self._terms(frames.expand(len(lengths), *self.real.shape, -1), lengths)
        if isinstance(log_trans, F.SemiMarkov):
            whole, last = terms + log_trans.log_durations, terms + log_trans.last
            return F.SemiMarkov(log_trans.log_trans, whole, last)
        if isinstance(log_trans, F.Band):
            self_loops = torch.arange(log_trans.log_trans.shape[-1], device=lengths.device) == 0
            band = F.Band(log_trans.log_trans.masked_fill(self_loops, -math.inf))
            return F.SemiMarkov(band, terms)
        self_loops = torch.eye(log_trans.shape[-1], dtype=torch.bool, device=lengths.device)
        return F.SemiMarkov(log_trans.masked_fill(self_loops, -math.inf), terms)

    def set_word_lengths(self, lengths: Tensor, words: Tensor, models_per_word: int) -> None:
        """Fit the Gaussian of each word's length. Call it before :meth:`accumulate`.

        Args:
            lengths, words: Each training sequence's number of frames and word index, ``(N,)``.
            models_per_word: As for ``Recognizer``.
        """
        n_words = len(self.real) // models_per_word
        sums = lengths.new_zeros(n_words, 3, dtype=widest_dtype(lengths.device))
        sums = sums.index_add_(0, words, _powers(lengths)).repeat_interleave(models_per_word, 0)
        sums, use_new = _backed_off(sums, self.real[:, :1])
        self.word_moments.copy_(_mean_and_variance(sums).where(use_new, self.word_moments))

    def accumulate(self, paths: Tensor, lengths: Tensor, models: Tensor) -> Statistics:
        """Count state durations in ``paths`` ``(B, T)``.

        ``lengths`` and ``models``, both ``(B,)``, give each path's frames and its stacked HMM.
        """
        durations = self._state_durations(paths[..., None])[:, 0]
        values = self._values(durations, lengths[:, None], self.word_moments[models, :1])
        bins = self._bins(values)[..., None] == torch.arange(self.n_bins, device=paths.device)
        rows = torch.cat([_powers(values), bins], -1) * (paths[:, :1, None] >= 0)
        sums = rows.new_zeros(len(self.real), *rows.shape[1:]).index_add_(0, models, rows)
        return Statistics(sums=sums)

    def update(self, statistics: Statistics, sizes: Tensor) -> None:
        """Fit the state durations to ``statistics``. ``sizes`` is each model's number of states."""
        sums, use_new = _backed_off(statistics["sums"], self.real[..., None])
        log_probs = (sums[..., 3:] + _PSEUDO_COUNT).log().log_softmax(-1)
        self.log_histograms.copy_(log_probs.where(use_new, self.log_histograms))
        moments = _mean_and_variance(sums[..., :3])
        self.state_moments.copy_(moments.where(use_new, self.state_moments))
        self.real.copy_(torch.arange(sums.shape[1], device=sizes.device) < sizes[:, None])

    def _weight(self, weight: float, lengths: Tensor) -> Tensor:
        return weight * (lengths if self.per_frame else torch.ones_like(lengths))

    def _state_durations(self, paths: Tensor) -> Tensor:
        """The frames ``(B, G, S)`` spent in each state, in paths ``(B, T, G)`` of ``G`` models."""
        counts = paths.new_zeros(len(paths), paths.shape[2], 1 + self.real.shape[1])
        return counts.scatter_add_(2, paths.mT + 1, torch.ones_like(paths.mT))[..., 1:]

    def _values(self, frames: Tensor, lengths: Tensor, mean_length: Tensor) -> Tensor:
        if self.states == "histogram":
            return wide(frames)
        return wide(frames) * (self.n_bins if self.states == "fraction" else mean_length) / lengths

    def _bins(self, values: Tensor) -> Tensor:
        rounding = 0.0 if self.states == "fraction" else 0.5
        return (values + rounding).long().clamp(max=self.n_bins - 1)

    def _terms(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """The weighted log probabilities of durations ``(B, G, S, n)``."""
        lengths = lengths.view(-1, 1, 1, 1)
        values = self._values(frames, lengths, self.word_moments[:, :1, None])
        if self.states == "gaussian":
            moments = at_least_float32(self.state_moments)[:, :, None]
            log_probs = _log_normal(values.to(compute_dtype(self.state_moments)), moments)
        else:
            log_probs = self.log_histograms[None].take_along_dim(self._bins(values), -1)
        return self._weight(self.state_weight, lengths) * log_probs * self.real[..., None]
