"""Re-running a paper's comparisons on any corpus."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from hmmtorch.atomic import write_json
from hmmtorch.data import Fold
from hmmtorch.data.formats.segments import write_segments
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import InputError
from hmmtorch.evaluation import ErrorRate, Prediction, mcnemar
from hmmtorch.evaluation.pages import Section, write_markdown, write_page
from hmmtorch.evaluation.rejection import REJECTED_FRACTIONS, after_rejecting, rejection_chart
from hmmtorch.workflows.results import Results
from hmmtorch.workflows.setup import choose_device
from hmmtorch.workflows.trials import Setup, Trials

log = logging.getLogger(__name__)

_CAUTION = (
    "The paper's figures are from its own corpus, so compare the rows, not the columns. The "
    "intervals (Wilson's) and the tests treat recordings as independent."
)
_SEGMENTS = "model_labelled_segments.csv"


class Row(NamedTuple):
    """One system in a ``Table`` for ``reproduce``.

    Attributes:
        name: The system's name in the table.
        setups: Candidate setups by name. The best on held-out training speakers is tested.
        published: The paper's error rate in percent, or its figures as text.
        against: The name of an earlier row to compare with by McNemar's test.
    """

    name: str
    setups: Mapping[str, Setup]
    published: float | str | None = None
    against: str | None = None


class Table(NamedTuple):
    """A table for ``reproduce``: ``rows`` of systems to compare, under a ``title``.

    With ``rejection``, the table also shows the error rates at increasing rejection rates.
    """

    title: str
    rows: Sequence[Row]
    rejection: bool = False


class Outcome(NamedTuple):
    """A row's predictions, and the setup that each fold chose."""

    predictions: list[Prediction]
    chosen: list[str]


class Reproduction(NamedTuple):
    """The result of ``reproduce``: ``tables`` with their outcomes, and ``notes`` on segments."""

    tables: list[tuple[Table, dict[str, Outcome]]]
    notes: list[str]

    @property
    def metrics(self) -> dict[str, Any]:
        """The contents of metrics.json."""
        tables = {t.title: {x.name: _metrics(x, own) for x in t.rows} for t, own in self.tables}
        return {"tables": tables, "notes": self.notes}

    @property
    def sections(self) -> list[Section]:
        """The tables as text, for a terminal or a page."""
        return [_section(table, found) for table, found in self.tables]


def _metrics(row: Row, found: Mapping[str, Outcome]) -> dict[str, Any]:
    predictions, chosen = found[row.name]
    metrics = Results(predictions).metrics | {"published_percent": row.published, "chosen": chosen}
    if row.against:
        test = mcnemar(found[row.against].predictions, predictions)
        metrics["significance"] = {"test": "mcnemar", "against": row.against, **test._asdict()}
    return metrics


def _percent(rate: ErrorRate) -> str:
    return "{:.2f} ({:.1f} to {:.1f})".format(*(100 * x for x in (rate.rate, *rate.interval)))


def _by_kind(predictions: list[Prediction]) -> dict[str, str]:
    """For sentences, Ghitza and Sondhi's rates of correct, inserted and deleted units."""
    metrics = Results(predictions).metrics
    rates = {
        "Correct": metrics.get("correct_rate"),
        "Inserted": metrics.get("insertion_rate"),
        "Deleted": metrics.get("deletion_rate"),
        "Correct, by eq. 11": metrics.get("of_spoken_and_inserted", {}).get("correct_rate"),
        "Correct or equivalent": metrics.get("with_equivalents", {}).get("correct_rate"),
    }
    return {name: f"{100 * rate:.1f}" for name, rate in rates.items() if rate is not None}


def _section(table: Table, found: Mapping[str, Outcome]) -> Section:
    numbers = {row.name: number for number, row in enumerate(table.rows, 1)}
    lines = []
    for row in table.rows:
        predictions, chosen = found[row.name]
        test = mcnemar(found[row.against].predictions, predictions) if row.against else None
        against = f"{test.p_value:.2g} against {numbers[row.against or '']}" if test else ""
        cells = {
            "Row": str(numbers[row.name]),
            "System": row.name,
            "Paper (%)": "" if row.published is None else str(row.published),
            **_by_kind(predictions),
            "Error (%), 95% interval": _percent(ErrorRate.of(predictions)),
            "McNemar's p": against,
            "Chosen on held-out speakers": "; ".join(dict.fromkeys(chosen)),
        }
        for share in REJECTED_FRACTIONS if table.rejection else ():
            cells[f"Rejecting {share:.0%}"] = _percent(after_rejecting(predictions, share))
        lines.append(cells)
    columns = [name for name in lines[0] if any(line[name] for line in lines)]
    systems = {name: outcome.predictions for name, outcome in found.items()}
    charts = [rejection_chart(systems)] if table.rejection else []
    return Section(table.title, columns, [[line[x] for x in columns] for line in lines], charts)


def _notes(tables: Sequence[Table], labelled: int) -> list[str]:
    if not any(x.segmented for table in tables for row in table.rows for x in row.setups.values()):
        return []
    if not labelled:
        return ["The given segments are those supplied with the corpus."]
    return [
        f"No segments were supplied, so those of {labelled} training recordings are "
        "model-labelled: a Gaussian HMM's alignment, with a state for each tenth of a second. "
        f"{_SEGMENTS} has them."
    ]


def reproduce(
    folds: Sequence[Fold],
    tables: Sequence[Table],
    *,
    title: str = "Comparisons",
    output: PathLike | None = None,
    device: str | torch.device = "auto",
    seed: int = 0,
    cache: PathLike | None = None,
) -> Reproduction:
    """Train and test every row of ``tables``, to repeat a paper's comparisons on a corpus.

    Args:
        folds, device, seed, cache: As for ``train``.
        tables: The comparisons to run.
        title: The report's title.
        output: A folder for metrics.json, tables.md and report.html.
    """
    if not all(fold.test for fold in folds):
        raise InputError("reproduce needs test data. Set data.test, or use data.split=speaker.")
    found = [{row.name: Outcome([], []) for row in table.rows} for table in tables]
    labelled = []
    for fold in folds:
        trials = Trials(fold, choose_device(device), seed, cache)
        for table, outcomes in zip(tables, found, strict=True):
            for row in table.rows:
                name = trials.choose(row.setups)
                outcomes[row.name].predictions.extend(predictions := trials.test(row.setups[name]))
                outcomes[row.name].chosen.extend([name] * (len(row.setups) > 1))
                percent = 100 * ErrorRate.of(predictions).rate
                log.info("%s, %s: %.2f%%", table.title, row.name, percent)
        labelled = trials.model_labelled
    result = Reproduction(list(zip(tables, found, strict=True)), _notes(tables, len(labelled)))
    if output is not None and ProcessGroup.current().is_main:
        folder = user_path(output)
        write_json(result.metrics, folder / "metrics.json")
        page: dict[str, Any] = {"title": title, "sections": result.sections}
        write_page(folder / "report.html", notes=[_CAUTION, *result.notes], **page)
        write_markdown(folder / "tables.md", notes=result.notes, **page)
        if labelled:
            write_segments(labelled, folder / _SEGMENTS)
    return result
