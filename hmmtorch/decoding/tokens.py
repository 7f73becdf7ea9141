"""A transcript as it is written, with the words of a lexicon that each part may stand for."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from hmmtorch.batching.batches import Words
from hmmtorch.decoding.lexicon import Lexicon
from hmmtorch.decoding.numbers import PRICE, spoken_forms
from hmmtorch.decoding.spelling import MARKUP, is_mark, is_markup, without_tags

_TOKEN = re.compile(rf"{MARKUP.pattern}|{PRICE}|(?:(?!{MARKUP.pattern})\S)+")


class TextToken(NamedTuple):
    """A written word.

    Attributes:
        label: The word as written, without the punctuation around it.
        text: The word with its punctuation and spaces. Joined, the texts give the transcript.
        readings: The sequences of words that it may be spoken as.
        is_phone: Its one reading is a phone, and not a word.
    """

    label: str
    text: str
    readings: list[Words]
    is_phone: bool = False


def _bare(word: str) -> slice:
    """The part of ``word`` that is within its punctuation."""
    inner = [i for i, x in enumerate(word) if not is_mark(x) or x == "%" or is_markup(word)]
    if not inner:
        return slice(0, len(word))
    return slice(inner[0] - bool(re.match(r"[^\w-]*-\d", word)), inner[-1] + 1)


def _parts(
    word: str, lexicon: Lexicon, language: str | None
) -> Iterator[tuple[slice, list[Words]]]:
    """A compound, or text with no spaces, has a part for each of its words."""
    words, whole = lexicon.match(word.split()), _bare(word)
    unknown = "".join(x for x in words if x not in lexicon.pronunciations and not is_markup(x))
    if language and re.search(r"\d", unknown):
        forms = (lexicon.match(x.split()) for x in spoken_forms(word[whole], language))
        yield whole, [*dict.fromkeys(filter(None, forms))] or [words]
        return
    folded, stop, places = word.lower(), 0, []
    for own in (x.lower() for x in words):
        if (first := folded.find(own, stop)) >= 0 and len(folded) == len(word):
            places.append(slice(first, stop := first + len(own)))
    if len(places) == len(words):
        yield from zip(places, ([(x,)] for x in words), strict=True)
    else:
        yield whole, [words]


def tokenize(transcript: str, lexicon: Lexicon, language: str | None) -> list[TextToken]:
    """The ``transcript``'s tokens. Numbers are spoken in ``language``, unless it is None."""
    text, found = " ".join(without_tags(transcript, lexicon.pronunciations).split()), []
    for match in _TOKEN.finditer(text):
        for number, (part, readings) in enumerate(_parts(match[0], lexicon, language)):
            found.append((match.start() + part.start * bool(number), match[0][part], readings))
    starts = [0, *(start for start, _, _ in found[1:]), len(text)]
    rows = zip(found, starts, starts[1:], strict=False)
    return [TextToken(label, text[start:stop], forms) for (_, label, forms), start, stop in rows]
