"""report.html: one page that needs no other file."""

import html
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from hmmtorch import __version__
from hmmtorch.atomic import write_atomically
from hmmtorch.decoding.edits import Pair, Scoring
from hmmtorch.evaluation.plots import Chart
from hmmtorch.evaluation.predictions import Prediction
from hmmtorch.evaluation.rejection import rejection_chart
from hmmtorch.evaluation.significance import ErrorRate, McNemar

_MISTAKES_SHOWN = 15


class _Confusions(NamedTuple):
    """Counts by spoken and predicted label. The column None holds what got no prediction."""

    spoken: dict[str, int]
    predicted: list[str | None]
    counts: Counter[tuple[str | None, str | None]]

    @classmethod
    def of(cls, predictions: Sequence[Prediction]) -> "_Confusions":
        totals = Counter(row.label for row in predictions if row.label is not None)
        said = {row.predicted for row in predictions}
        spoken = dict(sorted(totals.items()))
        others = sorted(label for label in said if label is not None and label not in spoken)
        columns = [*spoken, *others, *[None] * (None in said)]
        return cls(spoken, columns, Counter((row.label, row.predicted) for row in predictions))


def _mistakes(predictions: Sequence[Prediction], scoring: Scoring) -> list[tuple[Pair, int]]:
    """The commonest pairs of a spoken word and another that was recognised in its place."""
    texts = ((x.label, x.predicted or "") for x in predictions if x.label is not None and x.errors)
    pairs = (pair for a, b in texts for pair in scoring.pairs(a, b))
    return Counter(pair for pair in pairs if pair[0] != pair[1]).most_common(_MISTAKES_SHOWN)


class Section(NamedTuple):
    """A titled table of text, and perhaps a chart."""

    title: str
    columns: list[str]
    rows: list[list[str]]
    chart: Chart | None = None


def _write_page(path: Path, template: str, **values: Any) -> None:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("hmmtorch.evaluation", ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = pages.get_template(template).render(version=__version__, **values)
    write_atomically(path, page.encode(errors="backslashreplace"))


def write_report(
    path: Path,
    *,
    title: str,
    facts: Mapping[str, str],
    systems: Mapping[str, Sequence[Prediction]],
    tests: Mapping[str, McNemar],
    charts: Sequence[Chart],
    scoring: Scoring | None = None,
) -> None:
    """Write the comparison of ``systems``. ``tests`` set the others against the first.

    ``scoring`` is for sentences.
    """
    rows = {name.upper(): predictions for name, predictions in systems.items()}
    rejection = [rejection_chart(rows, by_confidence=True)]
    if any(row.support is not None for row in next(iter(rows.values()))):
        rejection.insert(0, rejection_chart(rows))
    rates = {name: ErrorRate.of(rows) for name, rows in systems.items()}
    _write_page(
        path,
        "report.html.jinja",
        title=title,
        facts=facts,
        rates=rates,
        tests=tests,
        charts={"Learning curves": charts, "Error against rejection": rejection * (not scoring)},
        confusions={} if scoring else {x: _Confusions.of(rows) for x, rows in systems.items()},
        mistakes={x: _mistakes(rows, scoring) for x, rows in systems.items()} if scoring else {},
    )


def write_tables(
    folder: Path, *, title: str, sections: Sequence[Section], notes: Sequence[str]
) -> None:
    """Write report.html, and the same tables as tables.md."""
    _write_page(
        folder / "report.html", "tables.html.jinja", title=title, sections=sections, notes=notes
    )
    parts = [f"# {html.escape(title, quote=False)}", *notes]
    for section in sections:
        lines = [section.columns, ["---"] * len(section.columns), *section.rows]
        parts += [f"## {section.title}", "\n".join(f"| {' | '.join(cells)} |" for cells in lines)]
    write_atomically(
        folder / "tables.md", ("\n\n".join(parts) + "\n").encode(errors="backslashreplace")
    )
