"""Reading users' text files."""

import codecs
import io
import math
import unicodedata
from pathlib import Path

from hmmtorch.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file's text. A byte-order mark decides the encoding; then ``encoding``; then UTF-8.

    A legacy code page is never guessed, since a wrong guess would change labels unnoticed.
    """
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    content = path.read_bytes()
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), encoding
    )
    advice = "Save it as UTF-8, or set its encoding, such as encoding=cp1252, gbk or utf-16-le."
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding must be a codec such as cp1252, not {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not {error.encoding} text. {advice}") from None
    if "\0" in text:
        raise InputError(f"{path} is not {encoding or 'UTF-8'} text. {advice}")
    return text


def read_fields(path: Path, encoding: str | None = None) -> list[tuple[str, list[str]]]:
    """Each non-blank line's location, for messages, and its whitespace-separated fields."""
    lines = io.StringIO(unicodedata.normalize("NFC", read_text(path, encoding)), newline=None)
    # Concatenated files have byte-order marks in the middle.
    rows = (line.replace("\ufeff", "").split() for line in lines)
    return [(f"{path}, line {number}", row) for number, row in enumerate(rows, 1) if row]


def seconds(text: str, where: str) -> float:
    """Parse a time, which may have a decimal comma."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf or "_" in text:
        raise InputError(f"{where}, has {text!r}, which is not a time (a number of at least 0).")
    return value
