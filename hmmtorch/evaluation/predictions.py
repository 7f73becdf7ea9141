"""What a recognizer said of each recording, and predictions.csv."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hmmtorch.atomic import write_atomically

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"-\d+(\.\d+)?")


class Prediction(NamedTuple):
    """One row of predictions.csv.

    Attributes:
        confidence: The predicted word's posterior.
        status: ``ok``; ``rejected``; ``unknown_label``, if the label is not in the vocabulary; or
            why there is no prediction: ``too_short``, ``too_long``, ``missing``, ``empty``,
            ``silent`` or ``unreadable``.
        support: What the model's rejector, if it has one, compared with its threshold. The file
            leaves it out.
    """

    path: str
    predicted: str | None
    confidence: float | None
    status: str
    label: str | None = None
    support: float | None = None

    @property
    def correct(self) -> bool:
        return self.label is not None and self.predicted == self.label


def spreadsheet_text(value: str | None) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if value and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value or ""


def write_predictions(predictions: Sequence[Prediction], path: Path) -> None:
    """Write the rows as UTF-8 CSV. The ``label`` column is there if any label is known."""
    n_columns = 5 if any(row.label is not None for row in predictions) else 4
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(Prediction._fields[:n_columns])
    for row in predictions:
        confidence = None if row.confidence is None else f"{row.confidence:.6f}"
        cells = row.path, row.predicted, confidence, row.status, row.label
        writer.writerow(map(spreadsheet_text, cells[:n_columns]))
    write_atomically(path, text.getvalue().encode(errors="backslashreplace"))
