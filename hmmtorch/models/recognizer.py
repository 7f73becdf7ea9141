"""A vocabulary of HMMs, scored together."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.data.batching import Sequences
from hmmtorch.errors import InputError, check_choice, check_flag, check_number
from hmmtorch.features import FrontEnd
from hmmtorch.models.base import Model
from hmmtorch.models.hmm import HMM
from hmmtorch.models.transitions import Transitions

Label = str | int


def plain_labels(labels: Any) -> list[Label]:
    """Labels as Python's own strings and integers, wherever they came from."""
    values = [label.item() if hasattr(label, "item") else label for label in labels]
    for value in values:
        if not isinstance(value, str | int):
            raise InputError(f"A label must be text or a whole number, not {value!r}.")
    return values


class Recognizer(Model):
    """An HMM for each label, with their parameters stacked so that one call scores them all.

    Args:
        hmm: The model that each label gets a copy of. For different ones, see :meth:`from_hmms`.
        labels: The vocabulary.
        priors: Each label's prior probability, up to a factor. By default they are equal.
        scoring: ``"forward"`` sums over paths, and ``"viterbi"`` takes the best one.
        front_end: What made the features. It is saved with the model, so that a checkpoint can
            score audio. The methods here take features.
    """

    log_prior: Tensor
    acoustic_scale: Tensor
    per_frame: Tensor

    def __init__(
        self,
        hmm: HMM,
        labels: Sequence[Label],
        *,
        priors: Mapping[Any, float] | None = None,
        scoring: str = "forward",
        front_end: FrontEnd | None = None,
    ) -> None:
        super().__init__()
        self.labels = plain_labels(labels)
        if isinstance(labels, str) or not self.labels or len(set(self.labels)) < len(self.labels):
            raise InputError("labels must list each word of the vocabulary once.")
        self.scoring = check_choice("scoring", scoring, ("forward", "viterbi"))
        self._stack([hmm] * len(self.labels))
        self.front_end = front_end
        self.register_buffer("log_prior", self.transitions.start.logits.new_zeros(len(self.labels)))
        self.register_buffer("acoustic_scale", self.log_prior.new_ones(()))
        self.register_buffer("per_frame", self.log_prior.new_zeros((), dtype=torch.bool))
        self.set_priors(dict.fromkeys(self.labels, 1.0) if priors is None else priors)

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
        self.emissions = kind.stack([hmm.emissions for hmm in hmms])
        self.transitions = Transitions.stack([hmm.transitions for hmm in hmms])

    def settings(self) -> dict[str, Any]:
        return {
            "hmm": self._select(0, self.emissions.n_states),
            "labels": self.labels,
            "scoring": self.scoring,
            "front_end": self.front_end,
        }

    def hmm(self, label: Label) -> HMM:
        """A copy of one label's HMM."""
        (index,) = self._indices([label])
        return self._select(index, int(self.transitions.sizes[index]))

    def set_priors(self, priors: Mapping[Any, float]) -> None:
        """Set every label's prior probability. Counts will do."""
        if not isinstance(priors, Mapping):
            raise InputError(f"priors must be a dict from each label to a number, not {priors!r}.")
        if missing := [label for label in self.labels if label not in priors]:
            raise InputError(f"priors has no value for the label {missing[0]!r}.")
        values = [check_number(f"priors[{w!r}]", priors[w], positive=True) for w in self.labels]
        self.log_prior.copy_(torch.tensor(values, dtype=torch.float64).log().log_softmax(0))

    def set_acoustic_scale(self, scale: float, *, per_frame: bool) -> None:
        """Set how sharp the posteriors are. It changes no decision. MMI calls it.

        Args:
            per_frame: Also divide each score by its sequence's length.
        """
        self.acoustic_scale.fill_(check_number("acoustic_scale", scale, positive=True))
        self.per_frame.fill_(check_flag("per_frame", per_frame))

    def forward(self, frames: Tensor, lengths: Tensor | None = None) -> Tensor:
        """:meth:`log_prob` of a padded batch ``(B, T, D)``, whose padding must be finite."""
        if self.scoring == "forward":
            return self._log_likelihoods(frames, lengths)
        scores = self.emissions(frames).unflatten(-1, (len(self.labels), -1))
        return F.viterbi(scores, *self.transitions(), lengths=lengths).scores

    def joint_scores(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """What the decision maximises, ``(B, words)``: the joint log probability, scaled."""
        divisor = torch.where(self.per_frame, lengths, 1)[:, None]
        return (self(frames, lengths) + self.log_prior) * (self.acoustic_scale / divisor)

    def log_prob(self, sequences: Sequences) -> Tensor:
        """Each sequence's log likelihood under each word, ``(B, words)``. Differentiable."""
        return self.batches(sequences).map(lambda batch: self(batch.frames, batch.lengths))

    @torch.no_grad()
    def predict_proba(self, sequences: Sequences) -> Tensor:
        """Each word's posterior, ``(B, words)``. It is all zero where no word is possible."""
        joint = self.batches(sequences).map(lambda x: self.joint_scores(x.frames, x.lengths))
        return joint.softmax(1).masked_fill((joint == -math.inf).all(1, keepdim=True), 0.0)

    def predict(self, sequences: Sequences) -> list[Label | None]:
        """The most probable label of each sequence, or None if it is too short for every word."""
        confidence, best = self.predict_proba(sequences).max(1)
        choices = zip(best.tolist(), confidence.tolist(), strict=True)
        return [self.labels[index] if posterior > 0 else None for index, posterior in choices]

    def _select(self, index: int, n_states: int) -> HMM:
        graph = self.transitions.select(index, n_states, self.transitions.width)
        return HMM(self.emissions.select(index, n_states), graph)

    def _indices(self, labels: Sequence[Any]) -> list[int]:
        known = {label: index for index, label in enumerate(self.labels)}
        try:
            return [known[label] for label in plain_labels(labels)]
        except KeyError as error:
            raise InputError(
                f"The label {error.args[0]!r} is not among the recognizer's {len(known)} labels, "
                f"which start {self.labels[:5]}."
            ) from None

    def _targets(self, labels: Sequence[Any] | None) -> list[int] | None:
        return None if labels is None else self._indices(labels)
