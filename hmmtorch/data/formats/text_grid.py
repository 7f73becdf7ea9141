"""Praat's TextGrids: long, short, chronological and binary."""

import math
import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hmmtorch.batching.spans import Span
from hmmtorch.data.formats.files import left_out, nfc
from hmmtorch.data.formats.text import read_text
from hmmtorch.errors import InputError

# As in Praat, only strings, flags and numbers count. The rest, such as "xmin =", is comment.
_TOKENS = re.compile(
    r'"((?:[^"]++|"")*+)"|<(exists|absent)>|![^\r\n]*|\[\d*]|([-+]?\.?\d[^\s"!]*)|[^\s="!\[]+'
)
_BINARY = b"ooBinaryFile\x08TextGrid"


class Tier(NamedTuple):
    """A TextGrid tier. If ``points`` is True, each span's start is the time of a point."""

    name: str
    spans: Sequence[Span]
    points: bool = False


class _Text:
    def __init__(self, text: str) -> None:
        self._tokens = [x for x in _TOKENS.finditer(text) if x.lastindex][::-1]

    def __bool__(self) -> bool:
        return bool(self._tokens)

    def _next(self, group: int, what: str) -> str:
        if not self._tokens:
            raise ValueError(f"it ends where {what} is expected")
        if (token := self._tokens.pop())[group] is None:
            line = token.string.count("\n", 0, token.start()) + 1
            raise ValueError(f"line {line} has {token[0][:20]} where {what} is expected")
        return token[group]

    def string(self, _: str = "") -> str:
        return self._next(1, "a string").replace('""', '"')

    def number(self, form: str) -> Any:
        if form == "?":
            return self._next(2, "<exists>") == "exists"
        text = self._next(3, "a number")
        return int(text) if form == "i" else float(text.replace(",", "."))


class _Binary:
    def __init__(self, content: bytes) -> None:
        self._content, self._offset = content, len(_BINARY)

    def __bool__(self) -> bool:
        return self._offset < len(self._content)

    def number(self, form: str) -> Any:
        (value,) = struct.unpack_from(">" + form, self._content, self._offset)
        self._offset += struct.calcsize(form)
        return value

    def string(self, size: str = "H") -> str:
        if (length := self.number(size)) != 0xFFFF:
            return self.number(f"{length}s").decode("latin-1")
        units = b""
        for _ in range(self.number("H")):  # A surrogate pair counts as one.
            units += self.number("2s")
            units += self.number("2s") if 0xD8 <= units[-2] < 0xDC else b""
        return units.decode("utf-16-be")


def _tiers(source: _Text | _Binary) -> list[Tier]:
    def span(intervals: bool) -> Span:
        start, end = source.number("d"), source.number("d") if intervals else 0.0
        if not math.isfinite(start + end):
            raise ValueError("a time is not finite")
        return Span(nfc(source.string()), start, end)

    kind = source.string() if isinstance(source, _Text) else ""
    in_time_order = "chronological" in kind
    if isinstance(source, _Text) and not (in_time_order or source.string().startswith("TextGrid")):
        raise ValueError("it holds another kind of object")
    source.number("d"), source.number("d")
    tiers = []
    for _ in range(source.number("i") if in_time_order or source.number("?") else 0):
        intervals, name = source.string("B") == "IntervalTier", nfc(source.string())
        source.number("d"), source.number("d")
        spans = [span(intervals) for _ in range(0 if in_time_order else source.number("i"))]
        tiers.append((intervals, name, spans))
    while in_time_order and source:
        if not 0 < (number := source.number("i")) <= len(tiers):
            raise ValueError(f"it has no tier {number}")
        tiers[number - 1][2].append(span(tiers[number - 1][0]))
    if source:
        raise ValueError("it has more intervals or tiers than it declares")
    return [Tier(name, spans, not intervals) for intervals, name, spans in tiers]


def read_text_grid(path: Path, encoding: str | None = None) -> list[tuple[str, Sequence[Span]]]:
    """Each interval tier's name and intervals, as they are written."""
    return [(tier.name, tier.spans) for tier in read_all_tiers(path, encoding) if not tier.points]


def read_all_tiers(path: Path, encoding: str | None) -> list[Tier]:
    try:
        with path.open("rb") as file:
            content = _BINARY + file.read() if file.read(len(_BINARY)) == _BINARY else None
        return _tiers(_Binary(content) if content else _Text(read_text(path, encoding)))
    except InputError:
        raise
    except (OSError, ValueError, struct.error) as error:
        raise InputError(f"{path} is not a readable TextGrid: {error}.") from None


def heard(spans: Sequence[Span], path: Path) -> list[Span]:
    """The ``spans`` sorted by time and clipped at 0, without those of zero length."""
    clipped = [Span(x.strip(), max(0.0, start), max(0.0, end)) for x, start, end in spans]
    empty = [f"{x.label!r} at {x.start:g} s" for x in clipped if x.label and x.end == x.start]
    left_out(empty, f"intervals in {path}", "they have no length")
    return sorted((x for x in clipped if x.end != x.start), key=lambda x: x.start)
