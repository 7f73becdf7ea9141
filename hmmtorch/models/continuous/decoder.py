"""What every recogniser of continuous speech has in common."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches, Words
from hmmtorch.batching.sequences import Lengths, Sequences
from hmmtorch.decoding import EditRules
from hmmtorch.decoding.language_model import words_of
from hmmtorch.errors import InputError, check_number
from hmmtorch.features import FrontEnd
from hmmtorch.models.alignment import Alignment
from hmmtorch.models.base import Decoder, Recognition

_LEAST_DOUBT = 1e-6  # Below this, the rivals' share is rounding error.


class Transcript(NamedTuple):
    """What was recognised in a sequence.

    Attributes:
        text: The words, with spaces between them. None if no path explains the sequence.
        confidence: Their posterior, under the model's acoustic scale, if it sums over paths.
        score: The best path's score for each frame.
    """

    text: str | None
    confidence: float | None
    score: float


class SentenceDecoder(Decoder):
    """Finds a sequence of words. A label is a transcript: text, or a list of words.

    A path scores its log likelihood, plus ``lm_weight`` times its words' log probability, less
    ``insertion_penalty`` for each word.
    """

    continuous = True
    edit_rules: EditRules

    def _set_up(
        self,
        lm_weight: float,
        insertion_penalty: float,
        scale: float | None,
        edit_rules: EditRules | None,
        front_end: FrontEnd | None,
    ) -> None:
        self.front_end, self.edit_rules = front_end, edit_rules or EditRules()
        self.acoustic_scale: float | None = None
        self.set_weights(lm_weight, insertion_penalty)
        self.set_acoustic_scale(scale)

    def set_weights(
        self, lm_weight: float | None = None, insertion_penalty: float | None = None
    ) -> None:
        """Change either weight. A negative penalty favours more words."""
        if lm_weight is not None:
            self.lm_weight = check_number("lm_weight", lm_weight, positive=True)
        if insertion_penalty is not None:
            self.insertion_penalty = check_number(
                "insertion_penalty", insertion_penalty, signed=True
            )

    def set_acoustic_scale(
        self, scale: float | None = None, *, per_frame: bool | None = None
    ) -> None:
        """By default the model keeps its own. It scales each path, before the paths are summed."""
        if per_frame:
            raise InputError("per_frame is for isolated words. Leave it unset for sentences.")
        if scale is not None:
            self.acoustic_scale = check_number("acoustic_scale", scale, positive=True)

    @property
    def _scale(self) -> float:
        """By default the language model's own probabilities then hold."""
        return self.acoustic_scale or 1 / self.lm_weight

    def batches(
        self, sequences: Sequences, labels: Sequence[Any] | None = None, **options: Any
    ) -> Batches:
        if isinstance(labels, str):
            raise InputError("labels must be a list, with a transcript for each sequence.")
        transcripts = None if labels is None else list(map(self._words, labels, range(len(labels))))
        return super().batches(sequences, labels, transcripts=transcripts, **options)

    def check_transcript(self, words: Sequence[str], where: str) -> None:
        """Refuse a transcript that the model cannot spell."""
        raise NotImplementedError

    @torch.no_grad()
    def predict(self, sequences: Sequences, lengths: Lengths = None) -> list[str | None]:
        """Each sequence's most probable words, or None if it is too short for any."""
        return self.batches(sequences, lengths=lengths).each(
            lambda x: (_text(y) for y, _ in self.search(x))
        )

    @torch.no_grad()
    def decide(self, sequences: Sequences, lengths: Lengths = None) -> list[Transcript]:
        """:meth:`predict`, with confidences. Those take several times as long."""
        return self.batches(sequences, lengths=lengths).each(self._decide)

    @torch.no_grad()
    def align(
        self, sequences: Sequences, labels: Sequence[Any], *, lengths: Lengths = None
    ) -> list[Alignment | None]:
        """Where each transcript's words, phones and states lie, or None if they do not fit."""
        batches = self.batches(sequences, labels, lengths=lengths)
        return batches.each(lambda batch: (found for found, _ in self.search(batch)))

    def search(self, batch: Batch) -> Iterable[tuple[Alignment | None, float]]:
        """Each sequence's best path and its score, through its transcript if the batch has any."""
        raise NotImplementedError

    def hypothesis_scores(self, batch: Batch) -> Tensor:
        """Two hypotheses: the transcript, and everything else that could have been said."""
        own, everything = self._totals(batch)
        possible = own != -math.inf
        doubt = (everything - own).where(possible, 1.0).clamp(min=_LEAST_DOUBT)
        # Only their difference matters, and in this form it keeps its precision.
        return torch.stack([-doubt.where(possible, math.inf), (-(-doubt).expm1()).log()], 1)

    def _recognize(self, sequences: Sequences) -> list[Recognition]:
        return [
            Recognition(None, None, "too_short") if text is None else Recognition(text, confidence)
            for text, confidence, _ in self.decide(sequences)
        ]

    def _check_label(self, label: str, where: str) -> None:
        self.check_transcript(words_of(label), where)

    def _totals(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The scaled log probabilities of each transcript's paths, and of all paths."""
        raise NotImplementedError

    def _confidences(self, batch: Batch) -> Sequence[float | None]:
        return self.hypothesis_scores(batch)[:, 0].exp().tolist()

    def _decide(self, batch: Batch) -> Iterable[Transcript]:
        found, scores = zip(*self.search(batch), strict=True)
        texts = list(map(_text, found))
        guessed = batch._replace(transcripts=[tuple((text or "").split()) for text in texts])
        confidences = self._confidences(guessed)
        per_frame = [score / n for score, n in zip(scores, batch.lengths.tolist(), strict=True)]
        return map(Transcript, texts, confidences, per_frame)

    def _words(self, label: Any, index: int) -> Words | None:
        if label is None:
            return None
        words = words_of(label) if isinstance(label, str) else label
        if not isinstance(words, list | tuple) or not all(isinstance(x, str) for x in words):
            raise InputError(f"labels[{index}] must be text or a list of words, not {label!r}.")
        self.check_transcript(words, f"sequences[{index}]")
        return tuple(words)

    def encode_labels(self, labels: Sequence[Any] | None) -> list[int] | None:
        return None if labels is None else [0] * len(labels)


def _text(found: Alignment | None) -> str | None:
    return found and " ".join(span.label for span in found.words)
