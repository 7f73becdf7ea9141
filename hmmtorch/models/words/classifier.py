"""The base of isolated-word recognisers: class priors, posteriors and rejection."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch
from hmmtorch.batching.sequences import Lengths, Sequences, lengths_of
from hmmtorch.devices import at_least_float32
from hmmtorch.errors import InputError, check_flag, check_number
from hmmtorch.features import FrontEnd
from hmmtorch.models.base import Decoder, Recognition
from hmmtorch.models.words.rejection import BackgroundRejector, Rejector

Label = str | int


def plain_labels(labels: Any) -> list[Label]:
    """Labels as Python strings and integers, converting any NumPy or torch scalars."""
    values = [label.item() if hasattr(label, "item") else label for label in labels]
    for value in values:
        if not isinstance(value, str | int):
            raise InputError(f"A label must be a string or an integer, not {value!r}.")
    return values


def vocabulary(labels: Sequence[Label]) -> list[Label]:
    """Return ``labels`` as a list, if it is not empty and has no duplicates."""
    words = plain_labels(labels)
    if isinstance(labels, str) or not words or len(set(words)) < len(words):
        raise InputError("labels must be a non-empty list with each word of the vocabulary once.")
    return words


class Decisions(NamedTuple):
    """A classifier's decision for each sequence. Every field is ``(B,)``.

    Attributes:
        words: The index of the most probable label.
        confidence: That label's posterior, or 0 if no word is possible.
        support: The score that the rejector thresholds. With no rejector, the confidence.
        rejected: Whether the support is below the rejector's threshold.
    """

    words: Tensor
    confidence: Tensor
    support: Tensor
    rejected: Tensor


class Classifier(Decoder):
    """Chooses a label for each sequence. A subclass's ``forward`` scores every word."""

    continuous, edit_rules = False, None
    labels: list[Label]
    log_prior: Tensor
    acoustic_scale: Tensor
    per_frame: Tensor

    def _set_up(
        self,
        like: Tensor,
        class_priors: Mapping[Any, float] | None,
        rejector: Rejector | None,
        front_end: FrontEnd | None,
    ) -> None:
        self.front_end = front_end
        self.register_buffer("log_prior", like.new_zeros(len(self.labels)))
        self.register_buffer("acoustic_scale", like.new_ones(()))
        self.register_buffer("per_frame", like.new_zeros((), dtype=torch.bool))
        equal = dict.fromkeys(self.labels, 1.0)
        self.set_class_priors(equal if class_priors is None else class_priors)
        self.set_rejector(rejector)

    @property
    def max_frames(self) -> float:
        """The length of the longest sequence that can be recognised."""
        return math.inf

    def set_class_priors(self, class_priors: Mapping[Any, float]) -> None:
        """Set ``class_priors``, a dict from every label to its prior probability or its count."""
        if not isinstance(class_priors, Mapping):
            raise InputError(
                f"class_priors must be a dict from each label to a number, not {class_priors!r}."
            )
        if missing := [label for label in self.labels if label not in class_priors]:
            raise InputError(f"class_priors has no value for the label {missing[0]!r}.")
        named = ((f"class_priors[{label!r}]", class_priors[label]) for label in self.labels)
        values = [check_number(name, value, positive=True) for name, value in named]
        self.log_prior.copy_(torch.tensor(values, dtype=torch.float64).log().log_softmax(0))

    def set_acoustic_scale(
        self, scale: float | None = None, *, per_frame: bool | None = None
    ) -> None:
        # Unscaled likelihood ratios of whole sequences would saturate any smooth loss.
        scale, per_frame = 0.3 if scale is None else scale, True if per_frame is None else per_frame
        self.acoustic_scale.fill_(check_number("acoustic_scale", scale, positive=True))
        self.per_frame.fill_(check_flag("per_frame", per_frame))

    def set_rejector(self, rejector: Rejector | None) -> None:
        """Use a copy of ``rejector``, or None. Its statistics are fitted at the end of training."""
        if not isinstance(rejector, Rejector | None):
            raise InputError(
                f"rejector must be a Rejector, such as ScoreRejector(), not {rejector!r}."
            )
        if isinstance(rejector, BackgroundRejector) and not hasattr(self, "emit"):
            raise InputError("BackgroundRejector needs HMMs. For templates, use ScoreRejector.")
        self.rejector = copy.deepcopy(rejector)
        if self.rejector:
            self.rejector.resize(len(self.labels))
            self.rejector.to(self.log_prior)

    def word_scores(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Each word's score ``(B, words)``, before the priors and the acoustic scale.

        ``frames`` is a padded batch ``(B, T, D)``, and ``lengths`` ``(B,)`` its numbers of frames.
        """
        return self(frames, lengths)

    def training_scores(self, batch: Batch) -> Tensor:
        """:meth:`word_scores` of a training ``batch``, as close as possible to held-out scores."""
        return self.word_scores(batch.frames, batch.lengths)

    def joint_scores(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """The scaled joint log probabilities ``(B, words)`` that decisions maximise.

        ``frames`` and ``lengths`` are as for :meth:`word_scores`.
        """
        return self._joint(self.word_scores(frames, lengths), lengths)

    def hypothesis_scores(self, batch: Batch) -> Tensor:
        return self.joint_scores(batch.frames, batch.lengths)

    @torch.no_grad()
    def predict_proba(self, sequences: Sequences, lengths: Lengths = None) -> Tensor:
        """Each word's posterior, ``(B, words)``. A row is all zero if no word is possible.

        ``sequences`` and ``lengths`` are as for :meth:`predict`.
        """
        joint = self.batches(sequences, lengths=lengths).map(self.hypothesis_scores)
        self._warn_if_untrained()
        return _posteriors(joint)

    @torch.no_grad()
    def decide(self, sequences: Sequences, lengths: Lengths = None) -> Decisions:
        """Each sequence's best word, its confidence, and whether it is rejected.

        ``sequences`` and ``lengths`` are as for :meth:`predict`.
        """
        batches = self.batches(sequences, lengths=lengths)
        columns = zip(*batches.results(self._decide), strict=True)
        self._warn_if_untrained()
        return Decisions(*(batches.in_order(list(column)) for column in columns))

    def predict(self, sequences: Sequences, lengths: Lengths = None) -> list[Label | None]:
        """Each sequence's most probable label, or None if it is rejected or fits no word.

        Args:
            sequences: A list of ``(T, D)`` arrays or tensors, or one ``(B, T, D)`` array.
            lengths: Each sequence's number of frames, if ``sequences`` is one array, either
                concatenated as ``(frames, D)`` or padded as ``(B, T, D)``.
        """
        words, confidence, _, rejected = self.decide(sequences, lengths)
        choices = words.where((confidence > 0) & ~rejected, -1).tolist()
        return [self.labels[index] if index >= 0 else None for index in choices]

    def recognitions(self, sequences: Sequences) -> list[Recognition]:
        def row(length: int, word: int, confidence: float, support: float, rejected: bool) -> Any:
            if not confidence > 0:
                return None, None, "too_long" if length > self.max_frames else "too_short"
            status = "rejected" if rejected else "ok"
            return str(self.labels[word]), confidence, status, support if self.rejector else None

        columns = (part.tolist() for part in self.decide(sequences))
        return [Recognition(*x) for x in map(row, lengths_of(sequences), *columns)]

    def check_label(self, label: str, where: str) -> None:
        if label not in map(str, self.labels):
            raise InputError(f"{where} has the label {label!r}, which is not in the vocabulary.")

    def _warn_if_untrained(self) -> None:
        if not self.initialized:
            warnings.warn(
                "This recognizer is untrained, so its decisions mean nothing. Call fit first or, "
                "if you trained it yourself, set its `initialized` to True.",
                stacklevel=4,
            )

    def _joint(self, scores: Tensor, lengths: Tensor) -> Tensor:
        divisor = torch.where(self.per_frame, lengths, 1)[:, None]
        return (scores + self.log_prior) * (at_least_float32(self.acoustic_scale) / divisor)

    def _decide(self, batch: Batch) -> Decisions:
        scores = self.word_scores(batch.frames, batch.lengths)
        # With every value missing, only the priors and the length would choose.
        scores = scores.masked_fill(batch.frames.isnan().flatten(1).all(1, keepdim=True), -math.inf)
        confidence, words = _posteriors(self._joint(scores, batch.lengths)).max(1)
        if self.rejector is None:
            return Decisions(words, confidence, confidence, confidence < 0)
        support = self.rejector(scores, batch.lengths, words, *self.rejector.evidence(self, batch))
        support = support.where(confidence > 0, -math.inf)
        return Decisions(words, confidence, support, support < self.rejector.threshold)

    def _indices(self, labels: Sequence[Any]) -> list[int]:
        known = {label: index for index, label in enumerate(self.labels)}
        try:
            return [known[label] for label in plain_labels(labels)]
        except KeyError as error:
            raise InputError(
                f"The label {error.args[0]!r} is not among the recognizer's {len(known)} labels, "
                f"which start {self.labels[:5]}."
            ) from None

    def encode_labels(self, labels: Sequence[Any] | None) -> list[int] | None:
        return None if labels is None else self._indices(labels)


def _posteriors(joint: Tensor) -> Tensor:
    return joint.softmax(1).masked_fill((joint == -math.inf).all(1, keepdim=True), 0.0)
