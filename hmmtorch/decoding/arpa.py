"""Reading language models in the ARPA format, as a stream."""

import contextlib
import math
import re
import warnings
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hmmtorch.data.formats.text import stream_fields
from hmmtorch.decoding.ngrams import Grams
from hmmtorch.errors import InputError

START, END = "<s>", "</s>"

_MARKERS = {START: 0, "<S>": 0, "!ENTER": 0, END: 1, "</S>": 1, "!EXIT": 1}
_BINARY = b"Trie Language Model", b"Darpa Trigram LM", b"mmap lm", b"SRILM_BINARY", b"\xd6\xfd\xb2~"
_CHUNK = 1 << 17
_LOG_ZERO = -99  # ARPA's log10 value for a probability of 0.
_LOG_TEN = math.log(10)


def _natural_log(text: str, path: Path, line: int) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not value < 1e30:
        raise InputError(f"{path}, line {line}, has {text!r} where a log10 value is expected.")
    return value * _LOG_TEN if value > _LOG_ZERO else -math.inf


class _Reader:
    def __init__(self, path: Path, lines: Iterator[tuple[int, list[str]]]) -> None:
        self.path, self.lines = path, lines
        self.numbers, self.n_numbers = dict(_MARKERS), 2
        self.declared: dict[int, int] = {}

    def header(self) -> list[str]:
        """Read the counts, and return the line after them."""
        path = self.path
        if not any(fields == ["\\data\\"] for _, fields in self.lines):
            raise InputError(f"{path} has no line \\data\\, so it is not an ARPA language model.")
        for line, fields in self.lines:
            if count := re.fullmatch(r"ngram(\d{1,3})=(\d{1,18})", "".join(fields)):
                self.declared[int(count[1])] = int(count[2])
            elif fields[0].startswith("\\"):
                return fields
            else:
                examples = "'ngram 1=100' or '\\1-grams:'"
                raise InputError(f"{path}, line {line}, must be a header such as {examples}.")
        return []

    def section(self, order: int) -> tuple[Grams, list[str]]:
        """Read the n-grams of one order, and return them and the line after them."""
        path, numbers, after = self.path, self.numbers, []
        long = any(count and n > 2 for n, count in self.declared.items())
        words, values = array("i"), array("f" if long else "d")
        for line, fields in self.lines:
            if fields[0][0] == "\\":
                after = fields
                break
            if not 0 < len(fields) - order < 3:
                raise InputError(
                    f"{path}, line {line}, must have a log probability, {order} word(s) and an "
                    f"optional back-off weight, but has {len(fields)} fields."
                )
            values.append(_natural_log(fields[0], path, line))
            values.append(_natural_log(fields[-1], path, line) if len(fields) > order + 1 else 0)
            if order == 1 and fields[1] not in numbers:
                numbers[fields[1]], self.n_numbers = self.n_numbers, self.n_numbers + 1
            try:
                words.extend([numbers[word] for word in fields[1 : order + 1]])
            except KeyError as error:
                problem = f"has a {order}-gram with {error}, which has no unigram"
                raise InputError(f"{path}, line {line}, {problem}.") from None
        columns = np.asarray(values).reshape(-1, 2).T
        return Grams(np.asarray(words).reshape(-1, order), *columns), after


def read_arpa(path: Path, encoding: str | None) -> tuple[list[str], list[Grams]]:
    """The sorted vocabulary, and the n-grams of each order as ``ngrams.trie_arrays`` takes them."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if any(x in file.peek(32)[:32] for x in _BINARY):
            raise InputError(
                f"{path} is a binary language model, but only the ARPA text format is read. Use "
                "the ARPA file that it was made from, or convert it, as by pocketsphinx_lm_convert."
            )
    reader = _Reader(path, stream_fields(path, encoding, ascii_spaces=True))
    orders: dict[int, Grams] = {}
    fields = reader.header()
    while fields != ["\\end\\"]:
        if not fields:
            raise InputError(f"{path} has no line \\end\\, so it may have been cut short.")
        heading = re.fullmatch(r"\\([1-9]\d?)-grams:", fields[0])
        if not heading or int(heading[1]) in orders:
            raise InputError(f"{path} has {fields[0]!r} where a new heading is expected.")
        orders[int(heading[1])], fields = reader.section(int(heading[1]))
    for _ in reader.lines:  # A compressed file's checksum is at its end.
        pass
    for order in sorted({*reader.declared, *orders}):
        found = len(orders[order].words) if order in orders else 0
        if found != (declared := reader.declared.get(order, 0)):
            message = f"{path} declares {declared} {order}-grams, but has {found}, which are used."
            warnings.warn(message, stacklevel=3)
    if not (words := sorted(reader.numbers.keys() - _MARKERS.keys())):
        raise InputError(f"{path} has no words.")
    numbers = np.full(reader.n_numbers, len(words), np.int32)
    numbers[[reader.numbers[word] for word in words]] = range(len(words))

    given = orders[1].words[:, 0]
    table = np.zeros((2, len(words) + 1), orders[1].log_probs.dtype)
    for marker, (row, values) in enumerate(zip(table, orders[1][1:], strict=True)):
        row[numbers[given[given != marker]]] = values[given != marker]
    result = [Grams(np.arange(len(words) + 1)[:, None], *table)]
    for order in range(2, 1 + max(n for n, grams in orders.items() if len(grams.words))):
        grams = orders.pop(order, None) or Grams(np.zeros((0, order), np.int32), *table[:, :0])
        # No sentence has <s> after its start, or </s> before its end.
        possible = np.empty(len(grams.words), bool)
        for first in range(0, len(possible), _CHUNK):
            part = grams.words[first : first + _CHUNK]
            possible[first : first + _CHUNK] = ((part[:, 1:] != 0) & (part[:, :-1] != 1)).all(1)
            part[:] = numbers[part]
        result.append(grams if possible.all() else grams.take(possible))
    return words, result
