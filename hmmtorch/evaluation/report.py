"""report.html: one page that needs no other file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2

from hmmtorch import __version__
from hmmtorch.atomic import write_atomically
from hmmtorch.evaluation.plots import Chart
from hmmtorch.evaluation.predictions import Prediction
from hmmtorch.evaluation.significance import ErrorRate, McNemar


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


def write_report(
    path: Path,
    *,
    title: str,
    facts: Mapping[str, str],
    systems: Mapping[str, Sequence[Prediction]],
    tests: Mapping[str, McNemar],
    charts: Sequence[Chart],
) -> None:
    """Write the comparison of ``systems``. ``tests`` set the others against the first."""
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("hmmtorch.evaluation", ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = pages.get_template("report.html.jinja").render(
        title=title,
        facts=facts,
        rates={name: ErrorRate.of(rows) for name, rows in systems.items()},
        tests=tests,
        charts=charts,
        confusions={name: _Confusions.of(rows) for name, rows in systems.items()},
        version=__version__,
    )
    write_atomically(path, page.encode(errors="backslashreplace"))
