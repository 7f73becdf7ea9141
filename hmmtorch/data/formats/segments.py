"""Segment files: CSV with a row for each segment, and the columns ``path`` and ``start``."""

import csv
import io
import math
import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from hmmtorch.atomic import write_atomically
from hmmtorch.data.formats.files import locate
from hmmtorch.data.formats.table import read_table
from hmmtorch.data.formats.text import seconds
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError


def read_segments(path: PathLike, *, encoding: str | None = None) -> dict[Path, tuple[float, ...]]:
    """The sorted start times of each recording's segments, by its resolved path."""
    path, columns = user_path(path), {"path": (), "start": ()}
    starts: dict[Path, list[float]] = defaultdict(list)
    for where, row in read_table(path, columns, ("path", "start"), encoding):
        times = starts[locate(row["path"], path.parent).resolve()]
        start = seconds(row["start"], where)
        if start in times:
            raise InputError(f"{where}, starts a second segment of {row['path']} at {start:g} s.")
        times.append(start)
    if not starts:
        raise InputError(f"{path} lists no segments.")
    return {recording: tuple(sorted(times)) for recording, times in starts.items()}


def with_segments(corpus: Corpus, path: PathLike, *, encoding: str | None = None) -> Corpus:
    """Return a copy of ``corpus`` with segment start times added to the listed recordings.

    Args:
        path: A CSV file with a row per segment, and the columns ``path`` and ``start`` (seconds).
        encoding: The file's encoding, if not UTF-8.
    """
    starts = read_segments(path, encoding=encoding)
    if unknown := set(starts) - {u.path.resolve() for u in corpus.train + corpus.test}:
        raise InputError(f"{path} lists {min(unknown)}, which is not a recording of {corpus.name}.")

    def annotate(utterance: Utterance) -> Utterance:
        first, last, *_ = utterance.within or (0.0, math.inf)
        own = (x - first for x in starts.get(utterance.path.resolve(), ()) if first <= x < last)
        return utterance._replace(segments=tuple(own) or None)

    return corpus._replace(train=[*map(annotate, corpus.train)], test=[*map(annotate, corpus.test)])


def write_segments(utterances: Iterable[Utterance], path: Path) -> None:
    """Write the file that :func:`read_segments` reads."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["path", "start"])
    for utterance in utterances:
        # With "./" before it, no name looks like a formula to a spreadsheet.
        written = f"./{os.path.relpath(utterance.path.resolve(), path.resolve().parent)}"
        first = utterance.within[0] if utterance.within else 0.0
        writer.writerows([written, f"{first + start:.4f}"] for start in utterance.segments or ())
    write_atomically(path, text.getvalue().encode(errors="backslashreplace"))
