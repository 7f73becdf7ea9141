"""Where the errors are: by speaker, by any other column, and in each recording."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from hmmtorch.atomic import write_atomically
from hmmtorch.decoding import Edits
from hmmtorch.evaluation.intervals import UNKNOWN, Estimate, Tally
from hmmtorch.evaluation.predictions import Prediction, write_rows
from hmmtorch.evaluation.significance import ErrorRate

_MOST_NUMBERS, _MOST_VALUES = 12, 50  # A column with more is cut into ranges, or may be an id.
_SCLITE_MARKUP = re.compile(r"[{}();@*\\]")


def _grouped(rows: Sequence[Prediction], key: Callable[..., str | None]) -> dict[str, ErrorRate]:
    """The error rate for each value of ``key``. Empty if no row has a value."""
    groups = defaultdict(list)
    for row in rows:
        if row.label is not None:
            groups[key(row) or UNKNOWN].append(row)
    return {x: ErrorRate.of(groups[x]) for x in sorted(groups) if {*groups} != {UNKNOWN}}


def by_speaker(predictions: Sequence[Prediction]) -> dict[str, ErrorRate]:
    return _grouped(predictions, lambda row: row.speaker)


def _number(text: str) -> float:
    try:
        return value if math.isfinite(value := float(text)) else math.nan
    except ValueError:
        return math.nan


def _by_value(predictions: Sequence[Prediction], column: str) -> dict[str, ErrorRate]:
    """The error rate for each value of ``column``, or each quartile if it has many numbers."""
    texts = [text for row in predictions if (text := row.columns.get(column))]
    numbers, names = np.array([*map(_number, texts)]), {text: text for text in texts}
    is_text = np.isnan(numbers).any() or re.search("(^|_)id$|speaker", column)
    if is_text:
        is_id = len(names) > max(_MOST_VALUES, len(texts) / 2)
        return {} if is_id else _grouped(predictions, lambda row: row.columns.get(column))
    if len(names) > _MOST_NUMBERS:
        quarters = np.searchsorted(np.quantile(numbers, [0.25, 0.5, 0.75]), numbers)
        ranges = {x: numbers[quarters == x] for x in set(quarters)}
        spans = {x: f"{own.min():g} to {own.max():g}" for x, own in ranges.items()}
        names = {text: spans[x] for text, x in zip(texts, quarters, strict=True)}
    rates = _grouped(predictions, lambda row: names.get(row.columns.get(column, "")))
    order = [*(names[text] for text in sorted(names, key=float)), UNKNOWN]
    return {name: rates[name] for name in order if name in rates}


def _columns(predictions: Sequence[Prediction]) -> list[str]:
    return [*dict.fromkeys(name for row in predictions for name in row.columns)]


def by_column(predictions: Sequence[Prediction]) -> dict[str, dict[str, ErrorRate]]:
    """The error rate for each value of each of a manifest's other columns."""
    return {x: rates for x in _columns(predictions) if (rates := _by_value(predictions, x))}


def tally(predictions: Sequence[Prediction]) -> Tally | None:
    """Count errors by speaker if several named speakers cover most words, or else by recording."""
    speakers = {name: rate[:2] for name, rate in by_speaker(predictions).items()}
    named = [total for name, (_, total) in speakers.items() if total and name != UNKNOWN]
    enough = len(named) > 1 and sum(named) > speakers.get(UNKNOWN, (0, 0))[1]
    if enough and (found := Tally.of("speakers", {"": speakers})):
        return found
    rows = enumerate(row for row in predictions if row.label is not None)
    return Tally.of("recordings", {"": {str(n): ErrorRate.of([x])[:2] for n, x in rows}})


def error_rate(predictions: Sequence[Prediction]) -> tuple[Estimate, str]:
    """The error rate with its 95% interval, and the interval's units, such as "6 speakers"."""
    rate = ErrorRate.of(predictions)
    if (counts := tally(predictions)) and counts.over == "speakers":
        n_named = len({*counts.units} - {UNKNOWN})
        return counts.error_rate().widened(*rate.interval), f"{n_named} speakers"
    return Estimate(rate.rate, *rate.interval), "recordings"


def breakdown_metrics(predictions: Sequence[Prediction]) -> dict[str, Any]:
    """The entries of metrics.json for errors by speaker and by column."""

    def entries(rates: dict[str, ErrorRate]) -> dict[str, Any]:
        return {
            name: {"error_rate": x.rate if x.total else None, "errors": x.errors, "total": x.total}
            for name, x in rates.items()
        }

    metrics: dict[str, Any] = {}
    if speakers := by_speaker(predictions):
        estimate, over = error_rate(predictions)
        interval = None if over == "recordings" else list(estimate[1:])
        metrics |= {"speaker_interval_95": interval, "by_speaker": entries(speakers)}
    if columns := by_column(predictions):
        metrics["by_column"] = {name: entries(rates) for name, rates in columns.items()}
    return metrics


def write_errors(predictions: Sequence[Prediction], path: Path) -> None:
    """A row of counts for each labelled recording, with its speaker and its other columns."""
    labelled = [row for row in predictions if row.label is not None]
    kinds = Edits._fields[1:] if labelled[0].edits else ()
    own, others = ["path", "speaker", "errors", "total", *kinds], _columns(labelled)
    rows: list[Sequence[str | None]] = [[*own, *(x + "_given" * (x in own) for x in others)]]
    for row in labelled:
        counts = *ErrorRate.of([row])[:2], *(row.edits or ())[1:]
        rows.append([row.path, row.speaker, *map(str, counts), *map(row.columns.get, others)])
    write_rows(rows, path)


def write_trn(predictions: Sequence[Prediction], folder: Path) -> None:
    """ref.trn and hyp.trn. An id is the speaker, then the row's number in predictions.csv."""
    for side, name in enumerate(("ref.trn", "hyp.trn")):
        lines = []
        for number, row in enumerate(predictions, 1):
            if row.pairs is not None:
                text = " ".join(word for pair in row.pairs if (word := pair[side]))
                text = _SCLITE_MARKUP.sub(lambda x: f"%{ord(x[0]):02X}", text)
                speaker = quote(row.speaker or "all", "").replace("-", "%2D").replace("_", "%5F")
                lines.append(f"{text} ({speaker}_{number:06})\n".lstrip())
        write_atomically(folder / name, "".join(lines).encode(errors="backslashreplace"))
