"""Words as sequences of phones."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from hmmtorch.component import Component
from hmmtorch.data.formats.dictionary import read_entries
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.errors import InputError

_ADD_IT = "Add it, correct it, or train with experiment=large_vocabulary, which allows for it."
_APOSTROPHES = str.maketrans("\u2018\u2019\u02bc`", "''''")
_MARKUP = re.compile(r"<[^<>]+>|\[[^][]+]|\{[^{}]+}")  # Such as [laughter].


def _folded(word: str) -> str:
    return unicodedata.normalize("NFC", word.casefold()).translate(_APOSTROPHES)


def _pieces(text: str, kept: str) -> list[str]:
    """Split at any punctuation that is not in ``kept``, and drop the pieces that are only that."""
    marks = {x for x in text if unicodedata.category(x)[0] == "P"}
    pieces = "".join(" " if x in marks and x not in kept else x for x in text).split()
    return [piece for piece in pieces if not marks.issuperset(piece)]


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
        pairs: Iterable[Sequence[Any]] = (
            entries.items() if isinstance(entries, Mapping) else entries
        )
        for word, given in pairs:
            if not isinstance(word, str) or not re.fullmatch(r"\S+", word, re.ASCII):
                raise InputError(f"A word must be a string with no spaces, not {word!r}.")
            variants = self.pronunciations.setdefault(word, [])
            for text in given if isinstance(given, list | tuple) and given else [given]:
                if not isinstance(text, str) or not text.split():
                    raise InputError(
                        f"The phones of {word!r} must be a string such as 'T UW', not {text!r}."
                    )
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
        return sorted(
            {x for variants in self.pronunciations.values() for phones in variants for x in phones}
        )

    @cached_property
    def _by_folded(self) -> dict[str, str]:
        return {_folded(word): word for word in reversed(self.pronunciations)}

    def match(self, words: Iterable[str]) -> tuple[str, ...]:
        """The lexicon's spellings of a transcript's ``words``, whatever their case and punctuation.

        A word that it lacks is kept, without its punctuation. An unknown compound is split.
        """

        # Commas and quotes go first, then full stops, then hyphens, then outer apostrophes.
        def spelt(word: str, kept: str) -> list[str]:
            found = word if word in self.pronunciations else self._by_folded.get(_folded(word))
            if found or _MARKUP.fullmatch(word.rstrip(".,;:!?")):
                return [found or word.rstrip(".,;:!?")]
            if not kept:
                return spelt(word.strip("'"), "") if word != word.strip("'") else [word]
            pieces = _pieces(word.translate(_APOSTROPHES), kept)
            return [x for piece in pieces for x in spelt(piece, kept[1:])]

        return tuple(x for word in words for x in spelt(word, ".-'"))

    def check(self, words: Sequence[str], where: str, advice: str = _ADD_IT) -> None:
        """Raise ``InputError`` if any of ``words`` is missing. ``where`` names the utterance,
        and ``advice`` says what to do."""
        for word in words:
            if word not in self.pronunciations:
                similar = [x for x in self.pronunciations if x.casefold() == word.casefold()]
                advice = f"It has {similar[0]!r}: case matters." if similar else advice
                raise InputError(
                    f"The transcript of {where} has the word {word!r}, which is not in the "
                    f"lexicon. {advice}"
                )

    def settings(self) -> dict[str, Any]:
        return {"entries": [[x, list(map(" ".join, y))] for x, y in self.pronunciations.items()]}

    def repr_settings(self) -> dict[str, Any]:
        return {"n_words": len(self.pronunciations), "n_phones": len(self.phones)}
