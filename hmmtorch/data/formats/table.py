"""Reading tables of recordings: CSV with any common delimiter or encoding, and JSON lines."""

import csv
import io
import json
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hmmtorch.data.formats.files import is_recording, left_out
from hmmtorch.data.formats.text import read_text
from hmmtorch.errors import InputError, nearest

log = logging.getLogger(__name__)

_LINES_BEFORE_HEADER = 20
_LINES_IN_A_CELL = 100

Row = tuple[str, dict[str, str]]
Columns = Mapping[str, Sequence[str]]
"""Each wanted column's name, and the other names that it may have."""


def _chosen(names: Collection[str], columns: Columns) -> dict[str, str]:
    """Map each of ``columns`` to the name that the file uses. Other names map to themselves."""
    found = {x: next((y for y in (x, *others) if y in names), "") for x, others in columns.items()}
    others = {name: name for name in names if name and name not in found.values()}
    return {column: name for column, name in found.items() if name} | others


def _header(lines: list[str], path: Path, columns: Columns) -> tuple[int, str, list[str]]:
    """The header's line index, delimiter and column names. A title may precede it."""
    for wanted in ({"path"}, set(columns["path"])):
        for number, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
            for delimiter in ",\t;|":
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                names = [cell.strip().lower() for cell in cells]
                if wanted.intersection(names):
                    if twice := [name for name in columns if names.count(name) > 1]:
                        raise InputError(f"{path} has two columns named {twice[0]!r}.")
                    return number, delimiter, names
    advice = f"Its first line should be like {','.join([*columns][:3])}."
    raise InputError(f"{path} has no header with a column named 'path'. {advice}")


def _records(
    lines: list[str], first: int, delimiter: str, at_path: int, width: int
) -> Iterator[tuple[int, int, list[str]]]:
    """Each record's range of lines, and its cells. Quotes are special only if they enclose a whole
    cell and swallow no other row. Otherwise, as in Common Voice's tables, they are text."""
    cell = re.compile(rf' *"((?:[^"]++|"")*+)" *(?=[{delimiter}\n])|[^{delimiter}\n]*')

    def parse(text: str) -> tuple[list[str], int]:
        cells, end = [], -1
        while end < 0 or text[end] == delimiter:
            match = cell.match(text, end + 1)
            assert match is not None
            cells.append(match[0] if match[1] is None else match[1].replace('""', '"'))
            end = match.end()
        return cells, text.count("\n", 0, end) + 1

    def is_row(line: str) -> bool:
        return any(is_recording(Path(x.strip())) for x in parse(line)[0][at_path : at_path + 1])

    while first < len(lines):
        line = lines[first]
        cells, n_lines = parse(line) if '"' in line else (line.split(delimiter), 1)
        if delimiter == "\t" and len(cells) < width == line.count("\t") + 1:
            cells = line.split("\t")
        elif any(x.lstrip().startswith('"') for x in cells):
            longer, size = parse("".join(lines[first : first + _LINES_IN_A_CELL]))
            if not (is_row(line) and any(map(is_row, lines[first + 1 : first + size]))):
                cells, n_lines = longer, size
        first += n_lines
        yield first - n_lines, first, [x.strip() for x in cells]


def _csv(lines: list[str], path: Path, columns: Columns, required: Sequence[str]) -> Iterator[Row]:
    header, delimiter, names = _header(lines, path, columns)
    # In a table, "speaker_id" or "gender" may mean anything.
    columns = {x: () if x in ("speaker", "sex") else y for x, y in columns.items()}
    chosen = _chosen(names, columns)
    if missing := [name for name in required if name not in chosen]:
        raise InputError(f"{path} has no column named {missing[0]!r}. Its columns are {names}.")
    places = {column: names.index(name) for column, name in chosen.items()}
    for first, number, cells in _records(lines, header + 1, delimiter, places["path"], len(names)):
        where = f"{path}, line {number}"
        if not any(cells) or [cell.lower() for cell in cells] == names:
            continue
        if any(cells[len(names) :]):
            advice = f"Put quotes round a value that holds {delimiter!r}."
            raise InputError(f"{where}, has more cells than the header. {advice}")
        row = {column: cells[place] for column, place in places.items() if place < len(cells)}
        wanted = [cell for column, cell in row.items() if column in columns]
        if any("\n" in cell for cell in wanted):
            raise InputError(f"{where}, ends a multi-line value. Is a quote left open?")
        unpaired = delimiter != "\t" and "".join(lines[first:number]).count('"') % 2
        if unpaired and any(x[:1] == '"' and x.count('"') == 1 for x in wanted):
            raise InputError(f"{where}, has a value that starts with a quote. Is it left open?")
        yield where, row


def _json(lines: list[str], path: Path, columns: Columns) -> Iterator[Row]:
    def parse(text: str, where: Any) -> Any:
        try:  # Numbers stay as they are written, since a label may be one.
            return json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{where}, is not valid JSON: {error}.") from None

    if (text := "".join(lines)).lstrip().startswith("["):
        entries = {f"{path}, entry {n}": x for n, x in enumerate(parse(text, path), 1)}
    else:
        own = {f"{path}, line {n}": x.lstrip("\ufeff") for n, x in enumerate(lines, 1) if x.strip()}
        entries = {where: parse(line, where) for where, line in own.items()}
    for where, entry in entries.items():
        if not isinstance(entry, dict):
            example = '{"path": ..., "label": ...}'
            raise InputError(f"{where}, should be an object, such as {example}.")
        entries[where] = {x.strip().lower(): y for x, y in entry.items() if y is not None}
    known = {x for column, others in columns.items() for x in (column, *others)}
    # A column's preferred name comes last, so that it overrides the others.
    aliases = [(column, x) for column, others in columns.items() for x in (*others[::-1], column)]
    for where, entry in entries.items():
        row = {column: entry[name] for column, name in aliases if name in entry}
        for column in (x for x, y in row.items() if not isinstance(y, str)):
            raise InputError(f"{where}, has a {column} that is neither text nor a number.")
        for name, value in ((x, y) for x, y in entry.items() if x not in known):
            row[name] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        yield where, {column: value.strip() for column, value in row.items()}


def read_table(
    path: Path,
    columns: Columns,
    required: Sequence[str],
    encoding: str | None,
    *,
    others: bool = False,
) -> list[Row]:
    """Each row's location, for messages, and its cells. ``columns`` must include ``path``.
    Extra columns are reported as left out, unless ``others`` says that the caller uses them."""
    text = read_text(path, encoding)
    lines = io.StringIO(text + "\n", newline=None).readlines()
    try:
        is_json = re.match(r'\s*(\[\s*)?\{\s*"', text)
        parsed = _json(lines, path, columns) if is_json else _csv(lines, path, columns, required)
        rows = list(parsed)
    except csv.Error as error:
        raise InputError(f"{path} is not a readable CSV file: {error}.") from None
    for where, row in rows:
        if missing := [name for name in required if not row.get(name)]:
            raise InputError(f"{where}, has no {missing[0]}.")
    if rest := [*dict.fromkeys(name for _, row in rows for name in row if name not in columns)]:
        why = f"{', '.join(rest[:12])} {'are' if rest[1:] else 'is'} not among {', '.join(columns)}"
        if others:
            known = [name for column, aliases in columns.items() for name in (column, *aliases)]
            level = logging.WARNING if any(nearest(x, known) for x in rest) else logging.INFO
            log.log(level, "Some columns of %s serve only to break down errors: %s.", path, why)
        else:
            left_out(rest, f"columns of {path}", why)
    return rows
