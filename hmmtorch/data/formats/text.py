"""Reading users' text files."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hmmtorch.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNPACK: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, b"\xfd7zXZ": lzma.open}
_ARCHIVES = b"PK\x03\x04", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"
_ADVICE = "Save it as UTF-8, or set its encoding, such as encoding=cp1252, gbk or utf-16-le."
_FIELD = re.compile(r"\S+", re.ASCII)
_UNDECODED = re.compile("[\0\udc80-\udcff]")


def _lines(path: Path, encoding: str | None, newline: str | None) -> Iterator[str]:
    """A file's lines, which may be compressed by gzip, bzip2 or xz.

    A byte-order mark decides the encoding; then ``encoding``; then UTF-8. A legacy code page is
    never guessed, since a wrong guess would change labels unnoticed.
    """
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    number, name = 0, encoding or "utf-8"
    try:
        with path.open("rb") as raw:
            if raw.peek(4).startswith(_ARCHIVES):
                advice = "Unpack it, or gzip it."
                raise InputError(f"{path} is compressed by zip, 7-Zip or zstd. {advice}")
            unpack = next((y for x, y in _UNPACK.items() if re.match(x, raw.peek(10))), None)
            file: Any = unpack(raw) if unpack else raw
            name = next((y for x, y in _BYTE_ORDER_MARKS if file.peek(4).startswith(x)), name)
            with io.TextIOWrapper(file, name, "surrogateescape", newline) as text:
                for number, line in enumerate(text, 1):
                    if (not line.isascii() or "\0" in line) and _UNDECODED.search(line):
                        raise InputError(f"{path}, line {number}, is not {name} text. {_ADVICE}")
                    yield line
    except LookupError:
        raise InputError(f"encoding must be a codec such as cp1252, not {encoding!r}.") from None
    except UnicodeError:
        raise InputError(f"{path} is not {name} text. {_ADVICE}") from None
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        if getattr(error, "errno", None):  # A system error, not a decompressor's.
            raise
        raise InputError(f"{path} is damaged or cut short, after line {number}: {error}") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    return "".join(_lines(path, encoding, ""))


def stream_lines(path: Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Each line's number and text, in NFC."""
    for number, line in enumerate(_lines(path, encoding, None), 1):
        if not line.isascii():  # Concatenated files have byte-order marks in the middle.
            line = unicodedata.normalize("NFC", line).replace("\ufeff", "")
        yield number, line


def stream_fields(
    path: Path, encoding: str | None = None, *, ascii_spaces: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Each non-blank line's number and fields. ``ascii_spaces`` splits at ASCII spaces only."""
    for number, line in stream_lines(path, encoding):
        if fields := _FIELD.findall(line) if ascii_spaces and not line.isascii() else line.split():
            yield number, fields


def read_fields(path: Path, encoding: str | None = None) -> list[tuple[str, list[str]]]:
    """:func:`stream_fields`, with each line's location for messages."""
    return [(f"{path}, line {number}", row) for number, row in stream_fields(path, encoding)]


def seconds(text: str, where: str) -> float:
    """Parse a time, which may have a decimal comma."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf or "_" in text:
        raise InputError(f"{where}, has {text!r}, which is not a time (a number of at least 0).")
    return value
