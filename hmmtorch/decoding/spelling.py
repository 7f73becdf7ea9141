"""Finding the words of a lexicon in text as people write it."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property

_ALIKE = str.maketrans("\u2018\u2019\u02bc`\u2010\u2011", "''''--")
_JOINERS, _ZERO_WIDTH_SPACE = "\u200c\u200d", "\u200b"
_TAGS = re.compile(
    r"</\w+>|<(?:[biu]|em|strong|br ?/?|(?:c|v|font|span|lang)\b[^<>]*|[\d:.]+)>", re.I
)
MARKUP = re.compile(r"(<[^<>]+>|\[[^][]+]|\{[^{}]+})")  # Such as [laughter].
_UNSPACED = "CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR"
_KEPT = ".-'"  # A word is split at other marks first, and then at each of these but the last.
_LONGEST_WORD = 24  # In characters, in a script that has no spaces.


def is_mark(character: str) -> bool:
    """Punctuation, or a picture such as a musical note."""
    kind = unicodedata.category(character)
    return kind[0] == "P" or (kind == "So" and character != "°") or character == _ZERO_WIDTH_SPACE


def _visible(word: str, kept: str = "") -> str:
    """``word`` without soft hyphens, direction marks and the like, except those in ``kept``."""
    if word.isascii():
        return word
    return "".join(x for x in word if unicodedata.category(x) != "Cf" or x in kept)


def _plain(word: str) -> str:
    return unicodedata.normalize("NFC", _visible(word).translate(_ALIKE))


def _turkish(word: str) -> str:
    return word.replace("İ", "i").replace("I", "\u0131").lower()


def _folded(word: str) -> str:
    return unicodedata.normalize("NFC", word.casefold().replace("i\u0307", "i"))


def is_markup(word: str) -> bool:
    return bool(MARKUP.fullmatch(word))


def letters_of(word: str) -> list[str]:
    """A word's letters in lower case, or none for markup or a word with a digit."""
    if is_markup(word) or any(map(str.isdigit, word)):
        return []
    return [x for x in _plain(word.lower()) if unicodedata.category(x)[0] in "LM"]


def without_tags(text: str, words: Collection[str]) -> str:
    """``text`` without the tags of HTML and of subtitles, except any that are among ``words``."""
    return _TAGS.sub(lambda tag: tag[0] * (tag[0] in words), text)


class Spellings:
    """Matches written text to a lexicon's ``words``, ignoring case and punctuation."""

    def __init__(self, words: Collection[str]) -> None:
        self._words = words

    @cached_property
    def _tables(self) -> list[tuple[Callable[[str], str], dict[str, str]]]:
        """The gentlest change of case comes first, since casefold takes "maße" for "masse"."""
        plain = {_plain(word): word for word in reversed([*self._words])}
        has_dotless = any("\u0131" in word or "İ" in word for word in plain if not word.isascii())
        folds = [*[_turkish] * has_dotless, str.lower, _folded]
        return [(fold, {fold(x): word for x, word in plain.items()}) for fold in folds]

    def _find(self, word: str) -> str | None:
        if word in self._words:
            return word
        word = _plain(word)
        return next((x for fold, table in self._tables if (x := table.get(fold(word)))), None)

    def _trimmed(self, word: str) -> str | None:
        """The entry that is ``word`` less as few of its outer marks as possible."""
        letters = [i for i, x in enumerate(word) if not is_mark(x)]
        if not letters:
            return self._find(word)
        firsts = range(max(0, letters[0] - 3), letters[0] + 1)
        stops = range(min(len(word), letters[-1] + 4), letters[-1], -1)
        parts = sorted((word[a:b] for a in firsts for b in stops), key=len, reverse=True)
        return next(filter(None, map(self._find, [word, *parts])), None)

    def _clitics(self, word: str) -> list[str] | None:
        """Split a word such as l'eau or dog's. A short clitic is split off an unknown word too."""
        for place in (i for i, x in enumerate(word) if x == "'" and 0 < i < len(word) - 1):
            head, rest = self._find(word[: place + 1]), self._find(word[place + 1 :])
            if head and (rest or place <= 2):
                return [head, *([rest] if rest else self._entries(word[place + 1 :], ""))]
            if (tail := self._find(word[place:])) and (stem := self._find(word[:place])):
                return [stem, tail]
        return None

    def _segmented(self, text: str) -> list[str]:
        """The division with fewest unknown characters, and then with fewest words."""
        best: list[tuple[int, int, int, str | None]] = [(0, 0, 0, None)]
        for stop in range(1, len(text) + 1):
            options = [(best[-1][0] + 1, best[-1][1] + 1, stop - 1, None)]
            firsts = range(max(0, stop - _LONGEST_WORD), stop)
            found = ((x, entry) for x in firsts if (entry := self._find(text[x:stop])))
            known = ((best[x][0], best[x][1] + 1, x, entry) for x, entry in found)
            best.append(min([*options, *known], key=lambda option: option[:3]))
        words, stop, unknown = list[str](), len(text), False
        while stop:
            *_, first, entry = best[stop]
            words.append(entry or text[first] + (words.pop() if unknown else ""))
            stop, unknown = first, not entry
        return words[::-1]

    def _entries(self, word: str, kept: str) -> list[str]:
        if found := word if word in self._words else self._trimmed(word):
            return [found]
        word = _visible(word, _JOINERS + _ZERO_WIDTH_SPACE).translate(_ALIKE)
        if kept:
            pieces = "".join(" " if is_mark(x) and x not in kept else x for x in word).split()
            spoken = (piece for piece in pieces if not all(map(is_mark, _visible(piece))))
            return [x for piece in spoken for x in self._entries(piece, kept[1:])]
        word = word.strip("'")
        if any(unicodedata.name(x, "").startswith(_UNSPACED) for x in word):
            return self._segmented(word)
        return self._clitics(word) or [word]

    def match(self, words: Iterable[str]) -> Iterator[str]:
        """As for ``Lexicon.match``."""
        words = list(words)
        text = "" if all(word in self._words for word in words) else " ".join(words)
        if not MARKUP.search(text):
            yield from (x for word in words for x in self._entries(word, _KEPT))
            return
        for number, part in enumerate(MARKUP.split(without_tags(text, self._words))):
            whole = "_".join(part.split())
            yield from [self._find(whole) or whole] if number % 2 else self.match(part.split())
