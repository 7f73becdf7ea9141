"""The base of continuous-speech recognisers."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches, Words
from hmmtorch.batching.sequences import Lengths, Sequences
from hmmtorch.decoding import EditRules
from hmmtorch.decoding.language_model import split_transcript
from hmmtorch.errors import InputError, check_number
from hmmtorch.features import FrontEnd
from hmmtorch.models.alignment import Alignment
from hmmtorch.models.base import Decoder, Recognition
from hmmtorch.models.continuous.losses import Totals, transcript_posteriors


class Transcript(NamedTuple):
    """What was recognised in a sequence.

    Attributes:
        text: The words, with spaces between them. None if no path explains the sequence.
        confidence: The words' posterior under the acoustic scale, or None if it is not computed.
        score: The best path's score per frame.
    """

    text: str | None
    confidence: float | None
    score: float


class SentenceDecoder(Decoder):
    """Recognises a sequence of words. A label is a transcript: a string, or a list of words.

    A path scores its log likelihood, plus ``lm_weight`` times its words' log probability, minus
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
        """Set ``lm_weight`` or ``insertion_penalty``. A negative penalty favours more words."""
        if lm_weight is not None:
            self.lm_weight = check_number("lm_weight", lm_weight, positive=True)
        if insertion_penalty is not None:
            penalty = check_number("insertion_penalty", insertion_penalty, signed=True)
            self.insertion_penalty = penalty

    def set_acoustic_scale(
        self, scale: float | None = None, *, per_frame: bool | None = None
    ) -> None:
        # The scale applies to each path, before the paths are summed.
        if per_frame:
            raise InputError("per_frame is for isolated words. Leave it unset for sentences.")
        if scale is not None:
            self.acoustic_scale = check_number("acoustic_scale", scale, positive=True)

    @property
    def path_scale(self) -> float:
        """Internal: the acoustic scale. The default leaves the language model unscaled."""
        return self.acoustic_scale or 1 / self.lm_weight

    def batches(
        self, sequences: Sequences, labels: Sequence[Any] | None = None, **options: Any
    ) -> Batches:
        if isinstance(labels, str):
            raise InputError("labels must be a list, with a transcript for each sequence.")
        transcripts = None if labels is None else list(map(self._words, labels, range(len(labels))))
        return super().batches(sequences, labels, transcripts=transcripts, **options)

    def check_transcript(self, words: Sequence[str], where: str) -> None:
        """Raise ``InputError`` if any of ``words`` is unknown. ``where`` names the utterance."""
        raise NotImplementedError

    @torch.no_grad()
    def predict(self, sequences: Sequences, lengths: Lengths = None) -> list[str | None]:
        """Each sequence's most probable transcript, or None if it is too short for any.

        Args:
            sequences: A list of ``(T, D)`` arrays or tensors, or one ``(B, T, D)`` array.
            lengths: Each sequence's number of frames, if ``sequences`` is one array, either
                concatenated as ``(frames, D)`` or padded as ``(B, T, D)``.
        """
        batches = self.batches(sequences, lengths=lengths)
        return batches.each(lambda batch: (_text(found) for found, _ in self.search(batch)))

    @torch.no_grad()
    def decide(self, sequences: Sequences, lengths: Lengths = None) -> list[Transcript]:
        """Like :meth:`predict`, but with confidences and scores. It takes several times as long.

        ``sequences`` and ``lengths`` are as for :meth:`predict`.
        """
        return self.batches(sequences, lengths=lengths).each(self._decide)

    @torch.no_grad()
    def align(
        self, sequences: Sequences, labels: Sequence[Any], *, lengths: Lengths = None
    ) -> list[Alignment | None]:
        batches = self.batches(sequences, labels, lengths=lengths)
        return batches.each(lambda batch: (alignment for alignment, _ in self.search(batch)))

    def search(self, batch: Batch) -> Iterable[tuple[Alignment | None, float]]:
        """Each sequence's best alignment and its score: forced, if ``batch`` has transcripts."""
        raise NotImplementedError

    def hypothesis_scores(self, batch: Batch) -> Tensor:
        """Log posteriors ``(B, 2)`` of each transcript in ``batch``, and of all its competitors."""
        if batch.transcripts is None or None in batch.transcripts:
            raise InputError("Discriminative training needs every sequence's transcript.")
        loss = batch.sequence_loss
        return transcript_posteriors(loss(self, batch) if loss else self.path_totals(batch))

    def path_totals(self, batch: Batch) -> Totals:
        """Internal: the sums over the paths of the transcripts of ``batch``, and over all paths."""
        raise NotImplementedError

    def recognitions(self, sequences: Sequences) -> list[Recognition]:
        return [
            Recognition(None, None, "too_short") if text is None else Recognition(text, confidence)
            for text, confidence, _ in self.decide(sequences)
        ]

    def check_label(self, label: str, where: str) -> None:
        self.check_transcript(split_transcript(label), where)

    def _decide(self, batch: Batch) -> Iterable[Transcript]:
        pairs = zip(self.search(batch), batch.lengths.tolist(), strict=True)
        return (Transcript(_text(alignment), None, score / n) for (alignment, score), n in pairs)

    def _words(self, label: Any, index: int) -> Words | None:
        if label is None:
            return None
        words = split_transcript(label) if isinstance(label, str) else label
        if not isinstance(words, list | tuple) or not all(isinstance(x, str) for x in words):
            raise InputError(f"labels[{index}] must be a string or a list of words, not {label!r}.")
        self.check_transcript(words, f"sequences[{index}]")
        return tuple(words)

    def encode_labels(self, labels: Sequence[Any] | None) -> list[int] | None:
        return None if labels is None else [0] * len(labels)


def _text(alignment: Alignment | None) -> str | None:
    return alignment and " ".join(span.label for span in alignment.words)
