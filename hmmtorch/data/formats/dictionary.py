"""Reading pronunciation dictionaries: CMUdict's, Sphinx's, Kaldi's, HTK's, and spreadsheets."""

import csv
import itertools
import re
from collections import Counter
from pathlib import Path

from hmmtorch.data.formats.files import left_out
from hmmtorch.data.formats.text import stream_lines
from hmmtorch.errors import InputError

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_FRACTION = re.compile(r"\d*[.,]\d+([eE][-+]?\d+)?")
_PROBABILITY = re.compile(r"(\d*\.\d+|1|\d(?=e))(e-\d+)?")
_FIELD = re.compile(r"(?:\S|(?<=\d)[\u00a0\u202f](?=\d))+")  # A number may hold a no-break space.
_AFTER_WORD = re.compile(r'(?:"[^"]*"|\S[^\s,;]*)(?: *(?=[\t,;]))?(\t|,|;|  )?')
_COLUMNS = "words?", r"(phon\w+|pron\w*|transcriptions?)"
_HEADER = re.compile(" ".join(_COLUMNS), re.IGNORECASE)
_NUMBER_COLUMNS = re.compile(r"(?<=\t)(?: *(?:\d*[.,]\d+|\d+)(?:[eE][-+]?\d+)? *\t)+(?=.*[^\d\s])")
_SLASHED = re.compile(r'"?(\S.*?)"?[\s,;]+"?((?:/[^/]+/[\s,;]*)+)"?')
_IPA_PHONE = re.compile(r"(?:.[\u035c\u0361])?.[\u02b0-\u02c7\u02cd-\u036f:]*")


def _word_and_phone_columns(lines: dict[int, str], path: Path) -> dict[int, str]:
    """If a header names the columns of the words and of the phones, drop all other columns."""
    for mark in "\t,;" if lines else "":
        header = next(csv.reader([lines[min(lines)].lower()], delimiter=mark))
        names = [name.strip() for name in header]
        places = [[i for i, x in enumerate(names) if re.fullmatch(y, x)] for y in _COLUMNS]
        if len(names) > 2 and all(places):
            word, phones = (x[0] for x in places)
            others = [x for i, x in enumerate(names) if x and i not in (word, phones)]
            left_out(others, f"columns of {path}", "they are not the words or the phones")
            stop = phones + 1 if others else None  # Under blank names, each cell is a phone.
            rows = {n: next(csv.reader([x], delimiter=mark)) for n, x in [*lines.items()][1:]}
            cells = {n: (x[word : word + 1], x[phones:stop]) for n, x in rows.items()}
            return {n: f"{''.join(head)}\t{' '.join(rest)}" for n, (head, rest) in cells.items()}
    return lines


def _between_slashes(lines: dict[int, str], path: Path) -> list[tuple[str, str]]:
    """The entries of a list such as "the /ðə/, /ði/", or none if it is not one. If nothing has
    spaces, a phone is a letter with its diacritics. Stress and syllable marks are dropped."""
    found = {n: match for n, x in lines.items() if "/" in x and (match := _SLASHED.fullmatch(x))}
    if 2 * len(found) <= len(lines):
        return []
    unmatched = {n: " ".join(re.findall(r"\w+", x)) for n, x in lines.items() if n not in found}
    if others := [n for n, text in unmatched.items() if not _HEADER.fullmatch(text)]:
        raise InputError(f"{path}, line {others[0]}, has no /phones/ between slashes, as most do.")
    entries = [(x[1], y.strip()) for x in found.values() for y in x[2].split("/")[1::2]]
    spaced = any(" " in text for word, text in entries if " " not in word)
    bare = ((word, re.sub("[\u02c8\u02cc.]" + "| " * (not spaced), "", x)) for word, x in entries)
    split = ((word, text if spaced else " ".join(_IPA_PHONE.findall(text))) for word, text in bare)
    return [("_".join(word.split()), phones) for word, phones in split]


def _lines(path: Path, encoding: str | None) -> dict[int, str]:
    """The lines that are not blank or comments, by line number."""
    try:
        lines = dict(stream_lines(path, encoding))
    except InputError:
        if encoding or not path.is_file():
            raise
        with path.open("rb") as file:
            comments = b"".join(itertools.takewhile(re.compile(b";;;").match, file))
        if b"cmudict" not in comments.lower():
            raise
        lines = dict(stream_lines(path, "latin-1"))  # The encoding of CMUdict 0.7b.
    stripped = ((number, line.strip()) for number, line in lines.items())
    return {n: x for n, x in stripped if x.strip(",;") and not re.match(r";;;|##|#(\s|$)", x)}


def _fields(lines: dict[int, str]) -> dict[int, list[str]]:
    """Each line's word, and what follows it."""
    marks = Counter(match[1] for x in lines.values() if (match := _AFTER_WORD.match(x)))
    mark = next((x for x, count in marks.items() if 2 * count >= len(lines) and x), None)
    if mark in (",", ";") or (mark == "\t" and all(x[0] == x[-1] == '"' for x in lines.values())):
        table = {}
        for number, line in lines.items():
            word, *rest = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
            table[number] = ["_".join(word.split()), *" ".join(rest).split()]
        return table
    rows = {n: x.split() if x.isascii() else _FIELD.findall(x) for n, x in lines.items()}
    heads = {n: x.partition(mark)[0].split() for n, x in lines.items() if mark and mark in x}
    phrases = {n: words for n, words in heads.items() if len(words) > 1}
    phones = {x for n, row in rows.items() if phrases and n not in phrases for x in row[1:]}
    for number, words in phrases.items():
        plain = all(x in phones or x[0] == "[" or _PROBABILITY.fullmatch(x) for x in words[1:])
        rest = lines[number].partition(mark or "")[2].split()
        # Under tabs, "vitamin B" is a phrase, though B is also a phone.
        if rest[0] != "#" and not (plain and (mark != "\t" or not words[1].isalpha())):
            rows[number] = ["_".join(words), *rest]
    return rows


def read_entries(path: Path, encoding: str | None) -> list[tuple[str, str]]:
    """The (word, phones) pairs of a dictionary file. A word repeats for each pronunciation."""
    entries: list[tuple[str, list[str]]] = []
    try:
        lines = _word_and_phone_columns(_lines(path, encoding), path)
        if slashed := _between_slashes(lines, path):
            return slashed
        tabbed = {n: _NUMBER_COLUMNS.sub("", x, 1) for n, x in lines.items() if x.count("\t") > 1}
        rows = _fields(plain := lines | tabbed)
    except csv.Error as error:
        raise InputError(f"{path} is not a readable CSV file: {error}.") from None
    for number, (word, *phones) in rows.items():
        if not entries and _HEADER.fullmatch(" ".join([word, *phones])):
            continue
        phones = phones[: phones.index("#")] if "#" in phones[1:] else phones
        phones = phones[1:] if phones[1:] and phones[0][0] + phones[0][-1] == "[]" else phones
        if not (word and phones):
            where = f"{path}, line {number}"
            raise InputError(f"{where}, has the word {word!r} but no phones after it.")
        entries.append((_VARIANT.sub("", word), phones))
    if not entries:
        raise InputError(f"{path} lists no words.")
    # Kaldi has one or four probability columns. A lone 1 is a phone unless every line has a number.
    kept = entries
    while all(len(x) > 1 and _PROBABILITY.fullmatch(x[0]) for _, x in kept):
        kept = [(word, phones[1:]) for word, phones in kept]
    kept = [(x, list(itertools.dropwhile(_FRACTION.fullmatch, y)) or y) for x, y in kept]
    weighted = [x[0] for x, y in zip(entries, kept, strict=True) if x != y]
    weighted += [x.split()[0] for n, x in lines.items() if x != plain[n]]
    left_out(weighted, f"words' probabilities in {path}", "all pronunciations count equally")
    return [(word, " ".join(phones)) for word, phones in kept]
