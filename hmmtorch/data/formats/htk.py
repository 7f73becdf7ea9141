"""Labels in columns: HTK's label files and master label files, Festival's and TIMIT's."""

import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from hmmtorch.batching.spans import Span
from hmmtorch.data.formats.files import left_out, nfc
from hmmtorch.data.formats.text import seconds
from hmmtorch.errors import InputError

_TICKS = 1e7  # HTK's time units per second.
_STATE = re.compile(r"s\d{1,3}|(.+)\[(\d{1,3})]")
_SCORE = re.compile(r"-?\d+\.\d+(e[-+]?\d+)?|-\d+")
_ESCAPED = re.compile(r"(?:\\[23][0-7]{2})+")

Lines = list[tuple[str, list[str]]]
Rows = Iterable[tuple[str, Span]]


def _unescaped(name: str) -> str:
    """HTK writes each byte outside ASCII in octal."""

    def letters(match: re.Match[str]) -> str:
        try:
            return nfc(bytes(int(x, 8) for x in match[0].split("\\")[1:]).decode())
        except UnicodeError:
            return match[0]

    return _ESCAPED.sub(letters, name)


def _joined_states(rows: list[tuple[str, Span]], names: list[list[str]]) -> Rows:
    """Merge HVite's state-level rows into phones, which are named at the first or every state."""
    states = [_STATE.fullmatch(span.label) for _, span in rows]
    in_each = any(state and state[1] for state in states)
    if 2 * sum(map(bool, states)) <= len(rows) or not (in_each or names[0]):
        return rows
    beside, last = any(names) and (not in_each or names[0][:1] == [_phone(rows[0][1])]), 0
    phones: list[tuple[str, Span]] = []
    for (where, span), state, more in zip(rows, states, names, strict=True):
        number = int(state[2] or 0) if state else 0
        label = more[0] if beside and more else _phone(span)
        new = bool(more) if beside else not phones or label != phones[-1][1].label or number <= last
        if new or not state:
            phones.append((where, span._replace(label=label)))
        else:
            phones[-1] = where, phones[-1][1]._replace(end=span.end)
        last = number
    return phones


def _phone(state: Span) -> str:
    return re.sub(r"\[\d+]$", "", state.label)


def parse_columns(lines: Lines, sample_rate: int | None = None) -> Rows:
    """After a header that ends with ``#``, Festival's lines are ``end colour label``. The others
    are ``start end label``, in samples if ``sample_rate`` is given."""
    header = next((n + 1 for n, (_, fields) in enumerate(lines) if fields == ["#"]), 0)
    others = [n for n, (_, fields) in enumerate(lines) if fields == ["///"]]
    left_out([lines[n][0] for n in others], "transcriptions", "they are alternatives to the first")
    lines = lines[header : min(others, default=None)]
    whole = all(x.isdigit() for _, fields in lines for x in fields[:2])
    rate, end, rows = 1.0 if header else sample_rate or (_TICKS if whole else 1.0), 0.0, []
    for where, fields in lines:
        if len(fields) < 3:
            raise InputError(f"{where}, should have two numbers and a phone.")
        first, second = (seconds(x, where) / rate for x in fields[:2])
        start, end = (end, first) if header else (first, second)
        rows.append((where, Span(_unescaped(fields[2]), start, end)))
    names = [[_unescaped(x) for x in row[3:] if not _SCORE.fullmatch(x)] for _, row in lines]
    return rows if header or not rows else _joined_states(rows, names)


def master_entries(lines: Lines, path: Path) -> dict[Path, Lines]:
    """The lines of each label file in the master label file ``path``, keyed by ``path / name``."""
    entries: dict[Path, Lines] = {}
    own: Lines | None = None
    for where, fields in lines:
        if own is not None:
            if fields == ["."]:
                own = None
            else:
                own.append((where, fields))
        elif fields != ["#!MLF!#"]:
            if not (name := re.fullmatch(r'"([^"]+)"|([^"\s]+\.(?:lab|rec))', " ".join(fields))):
                raise InputError(f'{where}, should name a label file, as in "*/NAME.lab".')
            written = PurePosixPath(_unescaped(name[1] or name[2]).replace("\\", "/").lstrip("*/"))
            if not written.name or (entry := path / written.with_suffix(".lab")) in entries:
                raise InputError(f"{where}, must name a label file that is not listed before.")
            own = entries[entry] = []
    if own is not None:
        raise InputError(f"{path} does not end with a line '.', so it may have been cut short.")
    return entries
