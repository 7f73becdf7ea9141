"""A vocabulary of HMMs, scored together."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch import limits
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.batching.sequences import Lengths, Sequences
from hmmtorch.errors import InputError, check_choice, check_count
from hmmtorch.features import FrontEnd
from hmmtorch.models.alignment import Alignment, runs
from hmmtorch.models.base import HMMStack
from hmmtorch.models.hmm import HMM
from hmmtorch.models.semi_markov import SemiMarkovHMM
from hmmtorch.models.transitions import Transitions
from hmmtorch.models.words.classifier import Classifier, Label, vocabulary
from hmmtorch.models.words.duration_scores import DurationScore
from hmmtorch.models.words.rejection import Rejector


class Recognizer(Classifier, HMMStack):
    """An HMM for each label, with their parameters stacked so that one call scores them all.

    Args:
        hmm: The model that each label gets a copy of. For different ones, see :meth:`from_hmms`.
        labels: The vocabulary.
        models_per_word: With several, training divides a word's sequences among them, and the
            word scores as the best of them does.
        class_priors: Each label's prior probability, up to a factor. By default they are equal.
        scoring: ``"forward"`` sums over paths, and ``"viterbi"`` takes the best one.
        durations: Terms for the durations of states and words, which count in decisions.
        rejector: Declines decisions that are poorly supported.
        front_end: What made the features. It is saved with the model, so that a checkpoint can
            score audio. The methods here take features.
    """

    parameter_groups: ClassVar = {"durations": "durations"}

    def __init__(
        self,
        hmm: HMM,
        labels: Sequence[Label],
        *,
        models_per_word: int = 1,
        class_priors: Mapping[Any, float] | None = None,
        scoring: str = "forward",
        durations: DurationScore | None = None,
        rejector: Rejector | None = None,
        front_end: FrontEnd | None = None,
    ) -> None:
        super().__init__()
        self.labels = vocabulary(labels)
        self.models_per_word = check_count("models_per_word", models_per_word)
        self.scoring = check_choice("scoring", scoring, ("forward", "viterbi"))
        self._stack([hmm] * len(self.labels))
        self._set_up(self.transitions.start.logits, class_priors, rejector, front_end)
        self.set_durations(durations)

    @classmethod
    def from_hmms(cls, hmms: Mapping[Any, HMM], **options: Any) -> "Recognizer":
        """A recognizer with a copy of each label's HMM. ``options`` are the constructor's.

        The HMMs may differ in size and topology, but must have one kind of emission.
        """
        if not isinstance(hmms, Mapping) or not hmms:
            raise InputError("hmms must be a dict from each label to its HMM.")
        models = list(hmms.values())
        recognizer = cls(models[0], list(hmms), **options)
        recognizer._stack(models)
        recognizer.set_durations(recognizer.durations)
        return recognizer.to(models[0].log_start)

    def _stack(self, hmms: list[HMM]) -> None:
        if not all(isinstance(hmm, HMM) for hmm in hmms):
            raise InputError("A Recognizer is built from HMMs, such as HMM(GaussianMixture(...)).")
        kind = type(hmms[0].emissions)
        if len(kinds := {type(hmm.emissions).__name__ for hmm in hmms}) > 1:
            raise InputError(f"The HMMs must have one kind of emission, not {sorted(kinds)}.")
        if len({hmm.initialized for hmm in hmms}) > 1:
            raise InputError(
                "Some of the HMMs are trained and some are not, and fit would start them all "
                "afresh. Fit each new one first."
            )
        n_states = sum(hmm.n_states for hmm in hmms) * self.models_per_word
        limits.check_limit("All the words' states", n_states, limits.GRAPH_STATES, "Use fewer.")
        if len({hmm.missing for hmm in hmms}) > 1:
            raise InputError("The HMMs must treat missing values alike.")
        self.missing = hmms[0].missing
        hmms = [hmm for hmm in hmms for _ in range(self.models_per_word)]
        self.emissions = kind.stack([hmm.emissions for hmm in hmms])
        self.transitions = Transitions.stack([hmm.transitions for hmm in hmms])

    def settings(self) -> dict[str, Any]:
        names = "labels", "models_per_word", "scoring", "durations", "rejector", "front_end"
        return {"hmm": self._select(0, self.emissions.n_states)} | {
            x: getattr(self, x) for x in names
        }

    @property
    def max_frames(self) -> float:
        durations = self.transitions.durations
        bounded = durations is not None and self.transitions.width
        return durations.max_duration * durations.n_states if durations and bounded else math.inf

    def batches(
        self,
        sequences: Sequences,
        labels: Sequence[Any] | None = None,
        *,
        lengths: Lengths = None,
        **options: Any,
    ) -> Batches:
        batches = super().batches(sequences, labels, lengths=lengths, **options)
        words = batches.targets
        return batches if words is None else batches.with_models(words * self.models_per_word)

    def hmm(self, label: Label, index: int = 0) -> HMM:
        """A copy of one label's HMM, or of one of its ``models_per_word``."""
        if check_count("index", index, minimum=0) >= self.models_per_word:
            raise InputError(f"index is {index}, but a word has {self.models_per_word} models.")
        model = self._indices([label])[0] * self.models_per_word + index
        return self._select(model, int(self.transitions.sizes[model]))

    def set_durations(self, durations: DurationScore | None) -> None:
        """Use a copy of ``durations``. It learns its distributions at the end of any training."""
        if not isinstance(durations, DurationScore | None):
            raise InputError(f"durations must be a DurationScore, not {durations!r}.")
        self.durations = copy.deepcopy(durations)
        if self.durations:
            self.durations.resize(*self.transitions.final.shape)
            self.durations.to(self.log_prior)

    def forward(self, frames: Tensor, lengths: Tensor | None = None) -> Tensor:
        """:meth:`log_prob` of a padded batch ``(B, T, D)``, whose padding must be finite."""
        if self.scoring == "forward":
            return self._by_word(self._log_likelihoods(frames, lengths))
        best = F.viterbi(self.state_scores(frames), *self.transitions(), lengths=lengths)
        return self._by_word(best.scores)

    def word_scores(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Each word's log likelihood plus its duration terms, ``(B, words)``."""
        if self.durations is None:
            return self(frames, lengths)
        (log_trans, *ends), terms = self.transitions(), self.durations.word_terms(lengths)
        if self.durations.in_search:
            log_trans = self.durations.segment_graph(log_trans, lengths, frames.shape[1])
        problem: Any = self.state_scores(frames), log_trans, *ends, lengths
        best = F.viterbi(*problem)
        if not self.durations.in_search:
            terms = terms + self.durations.state_terms(best.paths, lengths)
        scores = best.scores if self.scoring == "viterbi" else F.log_likelihood(*problem)
        return self._by_word(scores + terms)

    def log_prob(self, sequences: Sequences, lengths: Lengths = None) -> Tensor:
        """Each sequence's log likelihood under each word, ``(B, words)``. Differentiable."""
        return self.batches(sequences, lengths=lengths).map(
            lambda batch: self(batch.frames, batch.lengths)
        )

    @torch.no_grad()
    def best_models(self, batch: Batch) -> Tensor:
        """Which stacked model ``(B,)``, among those of its own word, fits each sequence best."""
        assert batch.targets is not None
        first = batch.targets * self.models_per_word
        if self.models_per_word == 1:
            return first
        choices = (batch._replace(models=first + index) for index in range(self.models_per_word))
        return first + torch.stack(
            [F.log_likelihood(*self.own_trellis(x)) for x in choices]
        ).argmax(0)

    @torch.no_grad()
    def best_states(self, batch: Batch) -> Tensor:
        """The emission states ``(B, T)`` of the best path through each sequence's own word or,
        with no targets, its most probable one. They are -1 where there is none."""
        if batch.targets is None:
            batch = batch._replace(targets=self.hypothesis_scores(batch).argmax(1))
        models = self.best_models(batch)
        paths = F.viterbi(*self.own_trellis(batch._replace(models=models))).paths
        return (paths + self.emissions.n_states * models[:, None]).where(paths >= 0, -1)

    def align(
        self, sequences: Sequences, labels: Sequence[Any], *, lengths: Lengths = None
    ) -> list[Alignment | None]:
        """Where each sequence's word and its states lie, or None if no path explains it."""
        batches = self.batches(sequences, labels, lengths=lengths)
        return batches.each(lambda batch: map(self._alignment, self.best_states(batch).tolist()))

    def _alignment(self, states: list[int]) -> Alignment | None:
        if states[0] < 0:
            return None
        model, silence = states[0] // self.emissions.n_states, self.transitions.silence
        word, size = str(self.labels[model // self.models_per_word]), self.transitions.sizes[model]
        places = [state % self.emissions.n_states - silence for state in states if state >= 0]
        spoken = range(int(size) - 2 * silence)
        names = [f"{word}_{place + 1}" if place in spoken else "" for place in places]
        return Alignment(runs([word * bool(name) for name in names]), [], runs(names))

    def _by_word(self, scores: Tensor) -> Tensor:
        if self.models_per_word == 1:
            return scores
        return scores.unflatten(1, (-1, self.models_per_word)).amax(2)

    def _select(self, model: int, n_states: int) -> HMM:
        graph = self.transitions.select(model, n_states, self.transitions.width)
        kind = HMM if graph.durations is None else SemiMarkovHMM
        return kind(self.emissions.select(model, n_states), graph, missing=self.missing)
