"""A vocabulary of HMMs, scored together."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from hmmtorch import functional as F, limits
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.batching.sequences import Lengths, Sequences
from hmmtorch.devices import is_at_hand
from hmmtorch.emissions import GaussianMixture
from hmmtorch.errors import InputError, check_choice, check_count
from hmmtorch.features import FrontEnd
from hmmtorch.functional.graphs import Trellis
from hmmtorch.models.alignment import Alignment, label_spans
from hmmtorch.models.base import HMMStack
from hmmtorch.models.hmm import HMM
from hmmtorch.models.semi_markov import SemiMarkovHMM
from hmmtorch.models.transitions import Transitions
from hmmtorch.models.words.classifier import Classifier, Label, vocabulary
from hmmtorch.models.words.duration_scores import DurationScore
from hmmtorch.models.words.rejection import Rejector


class Recognizer(Classifier, HMMStack):
    """An isolated-word recogniser: one HMM per label, stacked so that one call scores them all.

    Args:
        hmm: The model that each label gets a copy of. For different ones, see :meth:`from_hmms`.
        labels: The vocabulary, as strings or integers.
        models_per_word: With several, training divides a word's sequences among them, and the
            word gets the score of its best model.
        class_priors: A dict from each label to its prior probability or count. By default, equal.
        scoring: ``"forward"`` sums over paths, and ``"viterbi"`` takes the best one.
        durations: State and word duration terms, added to the scores when deciding.
        rejector: Rejects unreliable decisions.
        front_end: The feature extractor. It is saved with the model, so that a checkpoint can
            score audio. The methods here take features.

    Example:
        >>> import torch, hmmtorch as ht
        >>> synthetic = [torch.linspace(0, 1, 20), torch.linspace(1, 0, 20)]
        >>> hmm = ht.HMM(ht.GaussianMixture(n_states=3, n_features=1), "left_to_right")
        >>> recognizer = ht.Recognizer(hmm, ["rise", "fall"])
        >>> history = ht.fit(recognizer, synthetic, ["rise", "fall"], progress=False)
        >>> recognizer.predict([torch.linspace(1, 0, 30)])
        ['fall']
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
        """A recogniser with copies of ``hmms``, a dict from each label to its HMM.

        The HMMs may differ in size and topology, but must have one kind of emission. ``options``
        are the constructor's keyword arguments.
        """
        if not isinstance(hmms, Mapping) or not hmms:
            raise InputError("hmms must be a non-empty dict from each label to its HMM.")
        models = list(hmms.values())
        recognizer = cls(models[0], list(hmms), **options)
        recognizer._stack(models)
        recognizer.set_durations(recognizer.durations)
        return recognizer.to(models[0].log_start)

    def _stack(self, hmms: list[HMM]) -> None:
        if not all(isinstance(hmm, HMM) for hmm in hmms):
            raise InputError("A Recognizer is built from HMMs, such as HMM(GaussianMixture(...)).")
        for hmm in hmms:
            hmm.transitions.require_plain("A Recognizer")
        kind = type(hmms[0].emissions)
        if len(kinds := {type(hmm.emissions).__name__ for hmm in hmms}) > 1:
            raise InputError(f"The HMMs must have one kind of emission, not {sorted(kinds)}.")
        if len({hmm.initialized for hmm in hmms}) > 1:
            raise InputError(
                "Some of the HMMs are trained and some are not, and fit would reinitialise them "
                "all. Fit each new one first."
            )
        n_states = sum(hmm.n_states for hmm in hmms) * self.models_per_word
        advice = "Use fewer states or words."
        limits.check_limit("The total number of states", n_states, limits.GRAPH_STATES, advice)
        if len({hmm.missing for hmm in hmms}) > 1:
            raise InputError("The HMMs mix missing='error' and 'marginalize'. Use one for all.")
        self.missing = hmms[0].missing
        hmms = [hmm for hmm in hmms for _ in range(self.models_per_word)]
        self.emissions = kind.stack([hmm.emissions for hmm in hmms])
        self.transitions = Transitions.stack([hmm.transitions for hmm in hmms])

    def settings(self) -> dict[str, Any]:
        names = "labels", "models_per_word", "scoring", "durations", "rejector", "front_end"
        hmm = self._select(0, self.emissions.n_states)
        return {"hmm": hmm} | {name: getattr(self, name) for name in names}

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
        words, own = batches.targets, self.emissions
        plain = type(self) is Recognizer and type(own) is GaussianMixture and is_at_hand(own.center)
        batches.concurrent = plain and not (self._forward_hooks or own._forward_hooks)
        return batches if words is None else batches.with_models(words * self.models_per_word)

    def hmm(self, label: Label, index: int = 0) -> HMM:
        """A copy of the HMM of ``label``. ``index`` chooses among its ``models_per_word``."""
        if check_count("index", index, minimum=0) >= (n_models := self.models_per_word):
            raise InputError(f"index must be below models_per_word={n_models}, not {index}.")
        model = self._indices([label])[0] * n_models + index
        return self._select(model, int(self.transitions.sizes[model]))

    def set_durations(self, durations: DurationScore | None) -> None:
        """Set the duration terms to a copy of ``durations``, or None. Training fits them last."""
        if not isinstance(durations, DurationScore | None):
            raise InputError(f"durations must be a DurationScore, not {durations!r}.")
        self.durations = copy.deepcopy(durations)
        if self.durations:
            self.durations.resize(*self.transitions.final.shape)
            self.durations.to(self.log_prior)

    def forward(self, frames: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Each word's log likelihood ``(B, words)`` for a padded batch.

        Args:
            frames: ``(B, T, D)``. The padding must be finite.
            lengths: Each sequence's number of frames, ``(B,)``. By default all are ``T``.
        """
        if self.scoring == "forward":
            return self._by_word(self._log_likelihoods(frames, lengths))
        best = F.viterbi(self.state_scores(frames, lengths), *self.transitions(), lengths=lengths)
        return self._by_word(best.scores)

    def word_scores(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """:meth:`forward` of ``frames`` and ``lengths`` plus any duration terms, ``(B, words)``."""
        if self.durations is None:
            return self(frames, lengths)
        (log_trans, start, end), terms = self.transitions(), self.durations.word_terms(lengths)
        if self.durations.in_search:
            assert not isinstance(log_trans, F.Arcs)
            log_trans = self.durations.segment_graph(log_trans, lengths, frames.shape[1])
        problem = Trellis(self.state_scores(frames, lengths), log_trans, start, end, lengths)
        best = F.viterbi(*problem)
        if not self.durations.in_search:
            terms = terms + self.durations.state_terms(best.paths, lengths)
        scores = best.scores if self.scoring == "viterbi" else F.log_likelihood(*problem)
        return self._by_word(scores + terms)

    def log_prob(self, sequences: Sequences, lengths: Lengths = None) -> Tensor:
        """Each sequence's log likelihood under each word, ``(B, words)``. Differentiable.

        ``sequences`` and ``lengths`` are as for :meth:`predict`.
        """
        return self.batches(sequences, lengths=lengths).map(lambda x: self(x.frames, x.lengths))

    @torch.no_grad()
    def best_models(self, batch: Batch) -> Tensor:
        """For each sequence in ``batch``, the best stacked HMM of its target word, ``(B,)``."""
        assert batch.targets is not None
        first = batch.targets * self.models_per_word
        if self.models_per_word == 1:
            return first
        choices = (batch._replace(models=first + index) for index in range(self.models_per_word))
        scores = [F.log_likelihood(*self.own_trellis(x)) for x in choices]
        return first + torch.stack(scores).argmax(0)

    @torch.no_grad()
    def best_states(self, batch: Batch) -> Tensor:
        """The emission states ``(B, T)`` of each Viterbi path, or -1 where there is none.

        A path goes through the target word or, if ``batch`` has no targets, the most probable word.
        """
        if batch.targets is None:
            batch = batch._replace(targets=self.hypothesis_scores(batch).argmax(1))
        models = self.best_models(batch)
        paths = F.viterbi(*self.own_trellis(batch._replace(models=models))).paths
        return (paths + self.emissions.n_states * models[:, None]).where(paths >= 0, -1)

    def align(
        self, sequences: Sequences, labels: Sequence[Any], *, lengths: Lengths = None
    ) -> list[Alignment | None]:
        batches = self.batches(sequences, labels, lengths=lengths)
        return batches.each(lambda batch: map(self._alignment, self.best_states(batch).tolist()))

    def _alignment(self, states: list[int]) -> Alignment | None:
        if states[0] < 0:
            return None
        model, silence = states[0] // self.emissions.n_states, self.transitions.silence
        word, size = str(self.labels[model // self.models_per_word]), self.transitions.sizes[model]
        positions = [state % self.emissions.n_states - silence for state in states if state >= 0]
        speech = range(int(size) - 2 * silence)
        names = [f"{word}_{position + 1}" if position in speech else "" for position in positions]
        return Alignment(label_spans([word * bool(name) for name in names]), [], label_spans(names))

    def _by_word(self, scores: Tensor) -> Tensor:
        if self.models_per_word == 1:
            return scores
        return scores.unflatten(1, (-1, self.models_per_word)).amax(2)

    def _select(self, model: int, n_states: int) -> HMM:
        graph = self.transitions.select(model, n_states, self.transitions.width)
        kind = HMM if graph.durations is None else SemiMarkovHMM
        return kind(self.emissions.select(model, n_states), graph, missing=self.missing)
