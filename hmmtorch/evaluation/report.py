"""The HTML report that compares systems and breaks down their errors."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hmmtorch.evaluation import breakdown, confusions
from hmmtorch.evaluation.charts import Picture, bar_chart
from hmmtorch.evaluation.confusions import Systems
from hmmtorch.evaluation.intervals import COLUMNS, NOTE, Difference
from hmmtorch.evaluation.pages import Section, write_page
from hmmtorch.evaluation.predictions import Prediction
from hmmtorch.evaluation.rejection import rejection_chart
from hmmtorch.evaluation.significance import ErrorRate, McNemar

Tests = Mapping[tuple[str, str], McNemar]

_LABELS_SHOWN, _SPEAKERS_DRAWN = 30, 10


class _Confusions(NamedTuple):
    """Counts by spoken and predicted label. The column None holds every other outcome."""

    spoken: dict[str, int]
    predicted: list[str | None]
    counts: Counter[tuple[str | None, str | None]]

    @classmethod
    def of(cls, predictions: Sequence[Prediction], shown: Sequence[str]) -> "_Confusions":
        rows = [row for row in predictions if row.label in shown]
        counts = Counter((x.label, x.predicted if x.predicted in shown else None) for x in rows)
        totals = Counter(str(row.label) for row in rows)
        columns = [*shown, *[None] * any(predicted_label is None for _, predicted_label in counts)]
        return cls({label: totals[label] for label in shown if totals[label]}, columns, counts)

    def table(self, title: str) -> Section:
        rows = [[x, *(str(self.counts[x, y]) for y in self.predicted)] for x in self.spoken]
        return Section(title, ["Spoken", *(x or "(other)" for x in self.predicted)], rows)


def system_title(name: str, names: Collection[str]) -> str:
    """``name`` in capitals, unless it is a path or a phrase, or would clash within ``names``."""
    is_plain = not re.search(r"[/. ]", name) and [*map(str.upper, names)].count(name.upper()) < 2
    return name.upper() if is_plain else name


def paired(systems: Systems, baseline: str, name: str) -> Difference | None:
    return Difference.of(breakdown.tally(systems[baseline]), breakdown.tally(systems[name]))


def verdict(systems: Systems, baseline: str, name: str) -> str:
    """How ``name`` compares with ``baseline``, and what the data support."""
    old, new = (ErrorRate.of(systems[x]) for x in (baseline, name))
    first, pair = system_title(baseline, systems), paired(systems, baseline, name)
    if new.errors == old.errors:
        change = f"makes as many errors as {first}: {new.rate:.2%}"
    else:
        share = abs(new.errors / old.errors - 1) if old.errors else 0.0
        size = f"{share:.{int(share < 0.01)}%} " if share >= 0.001 else ""
        way = "fewer" if new.errors < old.errors else "more"
        change = f"makes {size}{way} errors than {first}: {new.rate:.2%} against {old.rate:.2%}"
    support = pair.support() if pair else "There are too few recordings to tell any more."
    return f"{system_title(name, systems)} {change}. {support}"


def totals(systems: Systems) -> Section:
    rows = []
    for name, predictions in systems.items():
        rate, (estimate, over) = ErrorRate.of(predictions), breakdown.error_rate(predictions)
        cells = f"{rate.rate:.2%}", estimate.bounds, over, f"{rate.errors} of {rate.total}"
        rows.append([name, *cells, *map(str, (rate.edits or ())[1:])])
    edits = ["Substitutions", "Deletions", "Insertions"] if rate.edits else []
    note = "Errors cluster by speaker, so new speakers may differ by more than these intervals."
    columns = ["System", "Error rate", "95% interval", "Over", "Errors", *edits]
    return Section("", columns, rows, note=note * (over == "recordings"))


def differences(systems: Systems, tests: Tests) -> Section:
    rows = []
    for (baseline, name), test in tests.items():
        cells = pair.cells() if (pair := paired(systems, baseline, name)) else [""] * 4
        titles = (system_title(x, systems) for x in (name, baseline))
        rows.append([*titles, *cells, str(test.fixed), str(test.broken), f"{test.p_value:.2g}"])
    columns = "System", "Against", *COLUMNS, "Fixed", "Broke"
    note = f"{NOTE} McNemar's test is about these speakers alone."
    return Section("Paired differences", [*columns, "McNemar's p"], rows, note=note)


def _speakers(systems: Systems) -> dict[str, list[ErrorRate]]:
    """Each speaker's rate under each system. The first system's worst speaker comes first."""
    rates = [*map(breakdown.by_speaker, systems.values())]
    order = sorted(rates[0], key=lambda x: -rates[0][x].errors / max(1, rates[0][x].total))
    return {speaker: [own[speaker] for own in rates] for speaker in order}


def _by_group(systems: Systems) -> Iterator[Section]:
    def cell(rate: ErrorRate) -> str:
        return f"{rate.rate:.1%} ({rate.errors} of {rate.total})" if rate.total else ""

    columns = [*map(breakdown.by_column, systems.values())]
    groups = {x: {y: [own[x][y] for own in columns] for y in columns[0][x]} for x in columns[0]}
    for name, rates in ({"speaker": _speakers(systems)} | groups).items():
        if rows := [[value, *map(cell, own)] for value, own in rates.items()]:
            yield Section(f"Errors by {name}", [name.capitalize(), *systems], rows)


def _charts(systems: Systems, *, sentences: bool) -> Iterator[Picture]:
    bars = {name: [tuple(breakdown.error_rate(x)[0])] for name, x in systems.items()}
    y_label = "Word error (%)" if sentences else "Error rate (%)"
    yield bar_chart("All recordings", y_label, [""], bars)
    if rates := {name: x for name, x in _speakers(systems).items() if all(y.total for y in x)}:
        drawn = [*rates][:_SPEAKERS_DRAWN]
        rows = zip(systems, zip(*map(rates.__getitem__, drawn), strict=True), strict=True)
        bars = {name: [(x.rate, *x.interval) for x in own] for name, own in rows}
        title = "By speaker" if len(drawn) == len(rates) else f"The {len(drawn)} hardest speakers"
        yield bar_chart(title, y_label, drawn, bars)
    if any(row.support is not None for row in next(iter(systems.values()))):
        yield rejection_chart(systems)
    if not sentences:
        yield rejection_chart(systems, by_confidence=True)


def _matrices(systems: Systems) -> dict[str, object]:
    wrong = (pair for rows in systems.values() for pair in confusions.mistakes(rows).elements())
    involved = Counter(word for pair in wrong for word in pair)
    words = {x for rows in systems.values() for row in rows for x in (row.label, row.predicted)}
    labels = sorted((x for x in words if x is not None), key=lambda x: (-involved[x], x))
    shown = sorted(labels[:_LABELS_SHOWN])
    matrices = {name: _Confusions.of(rows, shown) for name, rows in systems.items()}
    tables = [matrix.table(f"Confusion matrix of {name}") for name, matrix in matrices.items()]
    sizes = {"n_shown": len(shown), "n_labels": len(labels)}
    return {"confusions": matrices, "tables": tables, **sizes}


def write_report(
    path: Path,
    *,
    title: str,
    systems: Systems,
    tests: Tests,
    about: Sequence[Section],
    examples: Sequence[Section] = (),
) -> None:
    """Write the errors of one system, or the comparison of several with charts.

    Args:
        tests: McNemar's tests, keyed by the names ``(baseline, system)``.
        about: Further sections, on the models and their training.
        examples: Sections with recordings, which follow the error rates.
    """
    verdicts, compared = [verdict(systems, *pair) for pair in tests], differences(systems, tests)
    systems = {system_title(name, systems): rows for name, rows in systems.items()}
    first, *others = systems
    sentences = any(row.edits for row in systems[first])
    charts = [*_charts(systems, sentences=sentences)] if others else []
    sections = [
        totals(systems)._replace(pictures=charts),
        *[compared] * bool(tests),
        *examples,
        *_by_group(systems),
        *confusions.confused(systems, sentences=sentences),
        *(confusions.worst_sentences(*x) for x in systems.items() if sentences),
        *(confusions.changes(systems, x, fixed=y) for x in others for y in (True, False)),
        *about,
    ]
    values = {"title": title, "verdicts": verdicts} | ({} if sentences else _matrices(systems))
    write_page(path, "report.html.jinja", sections=sections, **values)
