"""Reading CSV files of recordings, with any common delimiter or encoding."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

from hmmtorch.data.formats.text import read_text
from hmmtorch.data.locations import user_path
from hmmtorch.errors import InputError

_LINES_BEFORE_HEADER = 20

Row = tuple[str, dict[str, str]]


def locate(written: str, folder: Path) -> Path:
    """Resolve a path that is written in a table in ``folder``."""
    path = folder / user_path(written) if written.startswith("~/") else folder / written
    return folder / written.replace("\\", "/") if "\\" in written and not path.exists() else path


def _header(lines: list[str], path: Path, columns: Sequence[str]) -> tuple[int, str, list[str]]:
    """The header's line index, delimiter and column names. A title may precede it."""
    for number, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        for delimiter in ",\t;|":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            names = [cell.strip().lower() for cell in cells]
            if "path" in names:
                if twice := [name for name in columns if names.count(name) > 1]:
                    raise InputError(f"{path} has two columns named {twice[0]!r}.")
                return number, delimiter, names
    raise InputError(
        f"{path} has no header with a column named 'path'. Its first line should be like "
        f"{','.join(columns[:3])}."
    )


def _rows(path: Path, columns: Sequence[str], required: Sequence[str], text: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None).readlines()
    header, delimiter, names = _header(lines, path, columns)
    if missing := [name for name in required if name not in names]:
        raise InputError(f"{path} has no column named {missing[0]!r}. Its columns are {names}.")
    reader = csv.reader(lines[header + 1 :], delimiter=delimiter, skipinitialspace=True)
    for raw in reader:
        where = f"{path}, line {header + 1 + reader.line_num}"
        cells = [cell.strip() for cell in raw]
        if not any(cells) or [cell.lower() for cell in cells] == names:
            continue
        if any(cells[len(names) :]):
            raise InputError(
                f"{where}, has more cells than the header. Put quotes round a value that holds "
                f"{delimiter!r}."
            )
        row = {name: cell for name, cell in zip(names, cells, strict=False) if name in columns}
        if any("\n" in cell for cell in row.values()):
            raise InputError(f"{where}, ends a multi-line value. Is a quote left open?")
        if missing := [name for name in required if not row.get(name)]:
            raise InputError(f"{where}, has no {missing[0]}.")
        yield where, row


def read_table(
    path: Path, columns: Sequence[str], required: Sequence[str], encoding: str | None
) -> list[Row]:
    """Each row's location, for messages, and cells in ``columns``, which include ``path``."""
    try:
        return list(_rows(path, columns, required, read_text(path, encoding)))
    except csv.Error as error:
        raise InputError(f"{path} is not a readable CSV file: {error}.") from None
