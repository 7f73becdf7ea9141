"""What the commands print when they finish."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

if TYPE_CHECKING:
    from hmmtorch.evaluation.pages import Section
    from hmmtorch.workflows.results import Results

_PIPE_WIDTH = 200


def show_error_rates(systems: Mapping[str, "Results"]) -> None:
    from hmmtorch.evaluation.report import totals

    if rows := {name: own.predictions for name, own in systems.items() if own.error_rate}:
        section = totals(rows)
        first_five = [x[:5] for x in section.rows]
        show_section(section._replace(columns=section.columns[:5], rows=first_five))


def show_results(systems: Mapping[str, "Results"]) -> None:
    """Print error rates, if there are labels, and counts of every status other than ok."""
    adapted = {f"{x}, adapted to speakers": y.adapted for x, y in systems.items() if y.adapted}
    show_error_rates(systems := {**systems, **adapted})
    for name, results in systems.items():
        if edits := results.error_rate and results.error_rate.edits:
            kinds = (f"{n} {kind}" for kind, n in edits._asdict().items())
            print(f"{name}: {', '.join(kinds)}.")
        counts = [f"{n} {status}" for status, n in results.statuses.items() if status != "ok"]
        if counts:
            print(f"{name}: {', '.join(counts)}. See the status column of predictions.csv.")
        if rejection := results.metrics.get("rejection"):
            accepted = rejection["accepted"]
            current = f"{accepted['error_rate']:.2%} on accepted recordings, " if accepted else ""
            after = rejection["error_rate_after_rejecting"]["0.1"]
            print(f"{name}: error rate {current}{after:.2%} after rejecting the worst 10%.")


def show_section(section: "Section") -> None:
    """Print a table. Cells wrap in a narrow terminal, and a pipe gets a fixed, generous width."""
    columns = (Column(Text(name), overflow="fold") for name in section.columns)
    title = Text(section.title) or None
    table = Table(*columns, title=title, title_justify="left", box=box.SIMPLE_HEAD)
    for row in section.rows:
        table.add_row(*map(Text, row))
    console = Console()
    (console if console.is_terminal else Console(width=_PIPE_WIDTH)).print(table)


def show_file(what: str, path: Path) -> None:
    print(f"{what}: {path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path}")
