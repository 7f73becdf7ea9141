"""Aligning a hypothesis with its reference transcript, and counting the errors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hmmtorch.component import Component
from hmmtorch.decoding.language_model import split_transcript
from hmmtorch.errors import InputError, check_flag

Pair = tuple[str | None, str | None]

_WORD_COSTS, _PHONE_COSTS = (4, 3), (1, 1)  # (substitution, insertion or deletion)
_MATCH, _INSERT, _DELETE = range(3)


class Edits(NamedTuple):
    """Numbers of correct, substituted, deleted and inserted words."""

    correct: int = 0
    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0

    @classmethod
    def sum(cls, parts: Iterable["Edits"]) -> "Edits":
        return cls(*map(sum, zip(*parts, strict=True)))

    @property
    def errors(self) -> int:
        return self.substitutions + self.deletions + self.insertions

    @property
    def total(self) -> int:
        """The number of words in the reference."""
        return self.correct + self.substitutions + self.deletions


def check_words(name: str, words: Any) -> list[str]:
    if not isinstance(words, list | tuple) or not all(isinstance(x, str) for x in words):
        raise InputError(f"{name} must be a list of strings, not {words!r}. Quote any numbers.")
    return list(words)


class EditRules(Component):
    """The rules for counting word or phone errors in a transcript.

    Args:
        pauses: Words that are removed from both the reference and the hypothesis.
        equivalents: For each reference word, the other words that lenient scoring accepts.
        of_phones: The words are phones, and are aligned with unit costs (Levenshtein distance).
            Otherwise they are aligned exactly as NIST's sclite does.
    """

    def __init__(
        self,
        *,
        pauses: Sequence[str] = (),
        equivalents: Mapping[str, Sequence[str]] | Sequence[Any] | None = None,
        of_phones: bool = False,
    ) -> None:
        super().__init__()
        self.pauses = check_words("pauses", pauses)
        self.equivalents = {
            str(word): check_words(f"equivalents[{word!r}]", others)
            for word, others in dict(equivalents or ()).items()
        }
        self.of_phones = check_flag("of_phones", of_phones)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"equivalents": list(self.equivalents.items())}

    def repr_settings(self) -> dict[str, Any]:
        return {name: value for name, value in self.settings().items() if value}

    def pairs(self, spoken: str, recognised: str, *, lenient: bool = False) -> list[Pair]:
        """The minimum-cost alignment, as (reference, hypothesis) word pairs with None for a gap.

        Args:
            spoken: The reference transcript.
            recognised: The hypothesis.
            lenient: Count a word's ``equivalents`` as correct.
        """
        # Libraries such as rapidfuzz have weighted edits, but no sets of equivalent words.
        texts = map(split_transcript, (spoken, recognised))
        reference, hypothesis = ([x for x in text if x not in self.pauses] for text in texts)
        substitution, gap = _PHONE_COSTS if self.of_phones else _WORD_COSTS
        words = np.array(hypothesis, str)
        row = gaps = gap * np.arange(len(hypothesis) + 1)
        steps = np.full((len(reference) + 1, len(gaps)), _INSERT, np.int8)
        for i, word in enumerate(reference, 1):
            wrong = ~np.isin(words, self._accepted(word, lenient))
            diagonal = np.append(row[0] + 2 * gap, row[:-1] + substitution * wrong)
            row = np.minimum.accumulate(np.minimum(diagonal, row + gap) - gaps) + gaps
            inserted = np.append(False, row[1:] == row[:-1] + gap)
            steps[i] = np.select([row == diagonal, inserted], [_MATCH, _INSERT], _DELETE)
        pairs, i, j = [], len(reference), len(hypothesis)
        while i or j:
            down, along = int(steps[i, j] != _INSERT), int(steps[i, j] != _DELETE)
            i, j = i - down, j - along
            pairs.append((reference[i] if down else None, hypothesis[j] if along else None))
        return pairs[::-1]

    def edits(self, spoken: str, recognised: str, *, lenient: bool = False) -> Edits:
        """Count correct, substituted, deleted and inserted words. ``spoken``, ``recognised`` and
        ``lenient`` are as for :meth:`pairs`."""
        return self.count(self.pairs(spoken, recognised, lenient=lenient), lenient=lenient)

    def count(self, pairs: Sequence[Pair], *, lenient: bool = False) -> Edits:
        """Internal: the edits in ``pairs``."""
        correct = sum(b in self._accepted(a, lenient) for a, b in pairs if a)
        insertions, deletions = (sum(pair[side] is None for pair in pairs) for side in (0, 1))
        return Edits(correct, len(pairs) - correct - deletions - insertions, deletions, insertions)

    def _accepted(self, word: str, lenient: bool) -> list[str]:
        return [word, *self.equivalents.get(word, ())] if lenient else [word]
