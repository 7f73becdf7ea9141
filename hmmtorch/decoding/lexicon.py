"""Words as sequences of phones."""

import copy
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from hmmtorch.component import Component
from hmmtorch.data.formats.dictionary import read_entries
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.decoding.letter_to_sound import LetterToSound
from hmmtorch.decoding.spelling import Spellings, is_markup
from hmmtorch.errors import InputError, check_count

_DERIVED = "_spellings", "_letter_to_sound"
_ADD_IT = "Add it, correct it, or train with experiment=large_vocabulary, which allows for it."


class Lexicon(Component):
    """A pronunciation dictionary.

    Args:
        entries: A dict from each word to its phones, such as ``"T UW"``, or to a list of such
            pronunciations. Or ``(word, phones)`` pairs, in which a word may repeat.

    Attributes:
        pronunciations: A dict from each word to its list of pronunciations, as tuples of phones.

    Example:
        >>> import hmmtorch as ht
        >>> lexicon = ht.Lexicon({"two": "T UW", "the": ["DH AH", "DH IY"]})
        >>> lexicon.pronunciations["the"]
        [('DH', 'AH'), ('DH', 'IY')]
        >>> lexicon.phones
        ['AH', 'DH', 'IY', 'T', 'UW']
    """

    def __init__(self, entries: Mapping[str, Any] | Iterable[Sequence[Any]]) -> None:
        super().__init__()
        self.pronunciations: dict[str, list[tuple[str, ...]]] = {}
        pairs: Iterable[Any] = entries.items() if isinstance(entries, Mapping) else entries
        for word, given in pairs:
            if not isinstance(word, str) or not re.fullmatch(r"\S+", word, re.ASCII):
                raise InputError(f"A word must be a string with no spaces, not {word!r}.")
            variants = self.pronunciations.setdefault(word, [])
            for text in given if isinstance(given, list | tuple) and given else [given]:
                if not isinstance(text, str) or not text.split():
                    wanted = "a string such as 'T UW'"
                    raise InputError(f"The phones of {word!r} must be {wanted}, not {text!r}.")
                if (phones := tuple(text.split())) not in variants:
                    variants.append(phones)
        if not self.pronunciations:
            raise InputError("entries is empty, but a lexicon needs at least one word.")

    @classmethod
    def of_whole_words(cls, words: Iterable[str]) -> "Lexicon":
        """A lexicon for whole-word models, in which each of ``words`` is a single unit."""
        return cls({word: word for word in sorted(set(words))})

    @classmethod
    def read(cls, path: PathLike, *, encoding: str | None = None) -> "Lexicon":
        """Read a CMUdict, Sphinx or Kaldi dictionary, with a word and its phones on each line.

        An alternative pronunciation repeats the word, or marks it as ``WORD(2)``. Comments, HTK's
        ``[output]`` and columns of probabilities are ignored. Where tabs, commas or two spaces
        follow the words, a word may be a phrase, whose spaces become underscores.

        Args:
            path: The text file.
            encoding: Its encoding. By default UTF-8, or Latin-1 for a CMUdict that is not.
        """
        return cls(read_entries(user_path(path), encoding))

    @property
    def phones(self) -> list[str]:
        """The distinct phones of all the pronunciations, sorted."""
        variants = (phones for entry in self.pronunciations.values() for phones in entry)
        return sorted({phone for phones in variants for phone in phones})

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.pronunciations)

    def match(self, words: Iterable[str]) -> tuple[str, ...]:
        """The lexicon's spellings of a transcript's ``words``, whatever their case and punctuation.

        An unknown word is kept, without its punctuation. Unknown compounds, clitics and text in a
        script with no spaces are split into words. Text in brackets counts as one word.
        """
        return tuple(self._spellings.match(words))

    @cached_property
    def _letter_to_sound(self) -> LetterToSound:
        words = (word for word in self.pronunciations if not is_markup(word))
        return LetterToSound((x, phones) for x in words for phones in self.pronunciations[x])

    def with_guesses(self, words: Iterable[str], n_best: int = 3) -> "Lexicon":
        """A copy of this lexicon with guessed pronunciations for the ``words`` that it lacks.

        Guesses come from a letter-to-sound model trained on the lexicon. Markup such as
        ``[laughter]`` is not added, nor is a word with a letter that the lexicon never uses.

        Args:
            words: The words to add, as they are spelled.
            n_best: The most pronunciations per word. The likeliest comes first.

        Example:
            >>> import hmmtorch as ht
            >>> lexicon = ht.Lexicon({"bat": "B AE T", "tab": "T AE B", "bit": "B IH T"})
            >>> lexicon.with_guesses(["tib"]).pronunciations["tib"][0]
            ('T', 'IH', 'B')
        """
        check_count("n_best", n_best)
        words = words if isinstance(words, str) else [*words]
        if isinstance(words, str) or not all(isinstance(x, str) for x in words):
            raise InputError(f"words must be a list of strings, not {words!r:.80}.")
        new = [x for x in words if x not in self.pronunciations and not is_markup(x)]
        guesses = self._letter_to_sound.guesses(new, n_best) if new else {}
        entries = {word: [*map(" ".join, variants)] for word, variants in guesses.items()}
        return self.updated(Lexicon(entries) if entries else None)

    def updated(self, other: "Lexicon | None") -> "Lexicon":
        """Internal: a copy with ``other``'s entries added, replacing those of the same words."""
        lexicon = copy.copy(self)
        lexicon.pronunciations = self.pronunciations | (other.pronunciations if other else {})
        return lexicon

    def __getstate__(self) -> dict[str, Any]:
        return {x: y for x, y in super().__getstate__().items() if x not in _DERIVED}

    def check(self, words: Sequence[str], where: str, advice: str = _ADD_IT) -> None:
        """Raise ``InputError`` if any of ``words`` is missing. ``where`` names the utterance,
        and ``advice`` says what to do."""
        for word in words:
            if word not in self.pronunciations:
                similar = [x for x in self.pronunciations if x.casefold() == word.casefold()]
                advice = f"It has {similar[0]!r}: case matters." if similar else advice
                problem = f"has the word {word!r}, which is not in the lexicon"
                raise InputError(f"The transcript of {where} {problem}. {advice}")

    def check_vocabulary(self, words: Sequence[str]) -> None:
        """Internal: raise if the lexicon has none of a language model's ``words``, and warn if many
        are missing only because of their case."""
        words = [word for word in words if not is_markup(word)] or words
        if len(lost := [word for word in words if word not in self.pronunciations]) == len(words):
            raise InputError(
                f"The lexicon has none of the language model's words, such as {words[-1]!r}. "
                "Case matters: write both in the same case."
            )
        folded = {*map(str.casefold, self.pronunciations)} if 10 * len(lost) > len(words) else ()
        if 10 * len(near := [word for word in lost if word.casefold() in folded]) > len(words):
            warnings.warn(
                f"{len(near)} of the language model's words, such as {near[0]!r}, cannot be "
                "recognised: the lexicon has them in another case.",
                stacklevel=3,
            )

    def settings(self) -> dict[str, Any]:
        return {"entries": [[x, list(map(" ".join, y))] for x, y in self.pronunciations.items()]}

    def repr_settings(self) -> dict[str, Any]:
        return {"n_words": len(self.pronunciations), "n_phones": len(self.phones)}
