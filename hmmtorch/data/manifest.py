"""Manifests: CSV files with the columns ``path``, ``label`` and, optionally, ``speaker``."""

import csv
import io
import unicodedata
from pathlib import Path

from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.text import read_text
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError

_COLUMNS = ("path", "label", "speaker")
_LINES_BEFORE_HEADER = 20


def _header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The header's line, its delimiter and its names. A title may stand above it."""
    for number, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        for delimiter in ",\t;|":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            names = [cell.strip().lower() for cell in cells]
            if "path" in names:
                if twice := [name for name in _COLUMNS if names.count(name) > 1]:
                    raise InputError(f"{path} has two columns named {twice[0]!r}.")
                return number, delimiter, names
    raise InputError(
        f"{path} has no header with a column named 'path'. Its first line should be "
        "path,label,speaker, where the speaker is optional."
    )


def _locate(written: str, folder: Path) -> Path:
    path = folder / user_path(written) if written.startswith("~/") else folder / written
    return folder / written.replace("\\", "/") if "\\" in written and not path.exists() else path


def _utterances(path: Path, encoding: str | None, labelled: bool) -> list[Utterance]:
    lines = io.StringIO(read_text(path, encoding), newline=None).readlines()
    header, delimiter, names = _header(lines, path)
    if labelled and "label" not in names:
        raise InputError(f"{path} has no column named 'label'. Its columns are {names}.")
    reader = csv.reader(lines[header + 1 :], delimiter=delimiter, skipinitialspace=True)
    utterances = []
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
        row = {name: cell for name, cell in zip(names, cells, strict=False) if name in _COLUMNS}
        if any("\n" in cell for cell in row.values()):
            raise InputError(f"{where}, ends a value of several lines. Is a quote left open?")
        for needed in ("path", "label")[: 1 + labelled]:
            if not row.get(needed):
                raise InputError(f"{where}, has no {needed}.")
        label, speaker = (
            unicodedata.normalize("NFC", row.get(n, "")) or None for n in _COLUMNS[1:]
        )
        utterances.append(Utterance(_locate(row["path"], path.parent), label, speaker, row["path"]))
    return utterances


def read_manifest(
    path: PathLike, *, labelled: bool = True, encoding: str | None = None
) -> list[Utterance]:
    """The rows of a manifest. Its paths are relative to it, and its labels stay as typed.

    Args:
        labelled: Refuse a row with no label.
        encoding: For a file that is not UTF-8 and has no byte-order mark.
    """
    path = user_path(path)
    try:
        utterances = _utterances(path, encoding, labelled)
    except csv.Error as error:
        raise InputError(f"{path} is not a readable CSV file: {error}.") from None
    if not utterances:
        raise InputError(f"{path} lists no recordings.")
    return utterances


def read_manifests(
    train: PathLike, test: PathLike | None = None, *, encoding: str | None = None
) -> Corpus:
    """A corpus from a training manifest and, if there is one, a test manifest."""
    return Corpus(
        str(Path(*user_path(train).parts[-2:])),
        read_manifest(train, encoding=encoding),
        [] if test is None else read_manifest(test, encoding=encoding),
    )
