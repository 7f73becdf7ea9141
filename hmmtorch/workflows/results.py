"""A system's results on a set of recordings, and their files."""

import contextlib
import itertools
import json
import logging
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from hmmtorch.atomic import write_json
from hmmtorch.evaluation import ErrorRate, Prediction, breakdown, write_predictions
from hmmtorch.evaluation.pages import remove_files
from hmmtorch.evaluation.predictions import write_n_best
from hmmtorch.evaluation.rejection import rejection_metrics
from hmmtorch.evaluation.report import write_report

log = logging.getLogger(__name__)

MODEL = "model.safetensors"
_RESCORED, _EARLIER = "rescored", "earlier"
_PREDICTIONS = "predictions.csv", "predictions_adapted.csv"
_FILES = *_PREDICTIONS, "metrics.json", "training_size.json", "words.ctm"
# A user may have files of these names too. hmmtorch's are recognised by their content.
_SHARED_NAMES = {
    "errors.csv": rb"path,speaker,errors,",
    "errors_adapted.csv": rb"path,speaker,errors,",
    "n_best.csv": rb"path,rank,text,",
    "ref.trn": rb".*_\d{6}\)\n",
    "hyp.trn": rb".*_\d{6}\)\n",
    "report.html": rb'(?s).*<p class="note">hmmtorch ',
}


def _ours(folder: Path) -> list[str]:
    """The names of the files in ``folder`` that hold one system's results."""
    shared = ((x, y) for x, y in _SHARED_NAMES.items() if (folder / x).is_file())
    known = (name for name, start in shared if re.match(start, (folder / name).read_bytes()))
    return [*(name for name in _FILES if (folder / name).exists()), *known]


def _move_away(folder: Path, names: Sequence[str]) -> None:
    if names := [name for name in names if (folder / name).exists()]:
        places = (folder / _EARLIER / str(number) for number in itertools.count(1))
        (place := next(x for x in places if not x.exists())).mkdir(parents=True)
        for name in names:
            (folder / name).rename(place / name)
        log.warning("Moved the earlier %s to %s.", ", ".join(names), place)


def _folder_of(weights: tuple[float, float]) -> str:
    return "{}/{:g}_{:g}".format(_RESCORED, *weights)


class _Predicted(NamedTuple):
    predictions: list[Prediction]
    adapted: "Results | None" = None
    validation: bool = False


class Results(_Predicted):
    """A system's ``predictions``, one for each recording in the order given, and their metrics.

    Attributes:
        adapted: The results after adapting to each speaker, if that was asked for. They use
            several recordings of a speaker, so they are kept apart.
        validation: The recordings were held out of the training data, and are not the test set.
        rescored: The results for each ``lm_weight`` and ``insertion_penalty``, if there were
            several. ``rescored`` and ``training`` are attributes, but not fields of the tuple.
        training: How much data the model was trained on, if that is known.
    """

    rescored: Mapping[tuple[float, float], "Results"] = MappingProxyType({})
    training: Mapping[str, float | None] | None = None

    @property
    def error_rate(self) -> ErrorRate | None:
        """The error rate over the labelled recordings, or None if there are none."""
        rate = ErrorRate.of(self.predictions)
        return rate if rate.total else None

    @property
    def validation_error(self) -> float | None:
        """The error rate to tune settings on. It is None for a test set."""
        return self.error_rate.rate if self.validation and self.error_rate else None

    @property
    def statuses(self) -> dict[str, int]:
        """The number of recordings with each status."""
        return dict(Counter(row.status for row in self.predictions))

    @property
    def metrics(self) -> dict[str, Any]:
        """The contents of metrics.json."""
        rate, rows = self.error_rate, self.predictions
        metrics = {**(rate.as_json() if rate else {}), "statuses": self.statuses}
        if rate:
            metrics |= breakdown.breakdown_metrics(rows)
        if rate and (n_unlabelled := sum(row.label is None for row in rows)):
            metrics["unlabelled"] = n_unlabelled
        if rate and any(row.lenient_edits for row in rows):
            lenient = [row._replace(edits=row.lenient_edits) for row in rows]
            metrics["with_equivalents"] = ErrorRate.of(lenient).as_json()
        if rate and any(row.support is not None for row in rows):
            metrics["rejection"] = rejection_metrics(rows)
        rescored = [
            {"lm_weight": x[0], "insertion_penalty": x[1], "folder": _folder_of(x), **own.metrics}
            for x, own in self.rescored.items()
        ]
        others = {"validation": self.validation, "rescored": rescored}
        others["adapted"] = self.adapted and self.adapted.metrics
        return metrics | {name: value for name, value in others.items() if value}

    def write(self, folder: Path) -> None:
        """Write predictions.csv, metrics.json and the rest, and remove those of an earlier run."""
        rescored = [x.parent for x in (folder / _RESCORED).glob("*_*/predictions.csv")]
        for file in [x / name for x in (folder, *rescored) for name in _ours(x)]:
            file.unlink()
        remove_files(folder)
        for earlier in rescored:
            with contextlib.suppress(OSError):  # It holds other files.
                earlier.rmdir()
        for suffix, own in {"": self, "_adapted": self.adapted}.items():
            if own and own.predictions:
                write_predictions(own.predictions, folder / f"predictions{suffix}.csv")
            if own and own.error_rate:
                _move_away(folder, [f"errors{suffix}.csv"])
                breakdown.write_errors(own.predictions, folder / f"errors{suffix}.csv")
        if any(row.pairs is not None for row in self.predictions):
            _move_away(folder, ["ref.trn", "hyp.trn"])
            breakdown.write_trn(self.predictions, folder)
        if any(row.alternatives and row.alternatives.n_best for row in self.predictions):
            _move_away(folder, ["n_best.csv"])
            write_n_best(self.predictions, folder / "n_best.csv")
        for weights, own in self.rescored.items():
            own.write(folder / _folder_of(weights))
        if self.training:
            write_json(self.training, folder / "training_size.json")
        if self.error_rate:
            write_json(self.metrics, folder / "metrics.json")

    def write_report(self, folder: Path, name: str) -> None:
        """Internal: write report.html, on the errors of the system called ``name``."""
        if self.error_rate:
            title, systems = f"The errors of {name}", {name: self.predictions}
            _move_away(folder, ["report.html"])
            write_report(folder / "report.html", title=title, systems=systems, tests={}, about=[])


def earlier_systems(folder: Path) -> list[str]:
    """The names of the systems' subfolders, if ``folder`` holds a comparison."""
    with contextlib.suppress(AttributeError, OSError, TypeError, ValueError):
        earlier = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
        return [x.name for x in sorted(folder.iterdir()) if x.name in earlier.get("systems", ())]
    return []


def set_aside_earlier(folder: Path, systems: Collection[str] = ()) -> None:
    """Move to earlier/ those of an earlier run's results that the new run will not overwrite.
    The new run writes a subfolder for each of ``systems`` or, with none, one system's files."""
    was_single = any((folder / name).exists() for name in (MODEL, "predictions.csv"))
    names = [MODEL, _RESCORED, *_ours(folder)] if systems and was_single else []
    _move_away(folder, names + [name for name in earlier_systems(folder) if name not in systems])
