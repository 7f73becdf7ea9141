"""A recognizer's prediction for each recording, and predictions.csv."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, Self

from hmmtorch.atomic import write_atomically
from hmmtorch.decoding import Edits
from hmmtorch.decoding.edits import Pair
from hmmtorch.decoding.lattices import Alternatives, Entry
from hmmtorch.models import Word

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"-\d+(\.\d+)?%?")


class _Fields(NamedTuple):
    path: str
    predicted: str | None
    confidence: float | None
    status: str
    label: str | None = None
    support: float | None = None
    edits: Edits | None = None
    lenient_edits: Edits | None = None
    speaker: str | None = None


class Prediction(_Fields):
    """One recording's result, and its row of predictions.csv.

    Attributes:
        path, predicted, label: The recording's name, the recognised text and the reference.
        confidence: The predicted word's posterior.
        status: ``ok``; ``rejected``; ``unknown_label``, if the label is not in the vocabulary; or
            why there is no prediction: ``too_short``, ``too_long``, ``missing``, ``empty``,
            ``cut_off``, ``silent`` or ``unreadable``.
        support: The score that the model's rejector, if any, compared with its threshold. Like
            the fields below, it is not written to the file.
        edits: For a labelled sentence, its word-level edit counts.
        lenient_edits: The same, if equivalent words count as correct.
        speaker: For the report's errors by speaker.
        words: After a beam search, each word with its times in seconds and its confidence. From
            here on, the attributes are not fields, since programs may rely on the tuple's length.
        pairs: For a labelled sentence, its aligned words, as from ``EditRules.pairs``.
        columns: The recording's other columns in its manifest.
        alternatives: The N-best list and the rescored hypotheses from the recording's lattice.
    """

    words: list[Word] | None = None
    pairs: list[Pair] | None = None
    columns: Mapping[str, str] = MappingProxyType({})
    alternatives: Alternatives | None = None

    def _replace(self, **changes: Any) -> Self:
        row = super()._replace(**changes)
        vars(row).update(vars(self))
        return row

    @property
    def errors(self) -> int:
        return int(not self.correct) if self.edits is None else self.edits.errors

    @property
    def correct(self) -> bool:
        if self.edits is not None:
            return not self.edits.errors
        return self.label is not None and self.predicted == self.label


def spreadsheet_text(value: str | None) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if value and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value or ""


def write_rows(rows: Iterable[Sequence[str | None]], path: Path) -> None:
    """Write UTF-8 CSV."""
    text = io.StringIO()
    csv.writer(text).writerows(map(spreadsheet_text, row) for row in rows)
    write_atomically(path, text.getvalue().encode(errors="backslashreplace"))


def write_predictions(predictions: Sequence[Prediction], path: Path) -> None:
    """Write the CSV file. It has a ``label`` column if any label is known."""
    n_columns = 5 if any(row.label is not None for row in predictions) else 4
    rows: list[Sequence[str | None]] = [Prediction._fields]
    for row in predictions:
        confidence = None if row.confidence is None else f"{row.confidence:.6f}"
        rows.append((row.path, row.predicted, confidence, row.status, row.label))
    write_rows((row[:n_columns] for row in rows), path)


def write_n_best(predictions: Sequence[Prediction], path: Path) -> None:
    rows = [["path", "rank", *Entry._fields]]
    for row in predictions:
        entries = row.alternatives.n_best if row.alternatives else []
        for rank, (text, *scores) in enumerate(entries, 1):
            rows.append([row.path, str(rank), text, *(f"{x:.6f}" for x in scores)])
    write_rows(rows, path)
