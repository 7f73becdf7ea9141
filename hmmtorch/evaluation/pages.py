"""Writing tables and figures as a self-contained HTML page, or as Markdown."""

import html
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from hmmtorch import __version__
from hmmtorch.atomic import write_atomically
from hmmtorch.evaluation.charts import Picture


class Section(NamedTuple):
    """A titled table of text, or pictures, or both. Tables share a row where they fit, and a
    long table scrolls."""

    title: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    pictures: Sequence[Picture] = ()
    note: str = ""


def write_page(path: Path, template: str = "page.html.jinja", **values: Any) -> None:
    """The default template takes a ``title``, ``verdicts``, ``notes`` and ``sections``."""
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("hmmtorch.evaluation", ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = pages.get_template(template).render(version=__version__, **values)
    write_atomically(path, page.encode(errors="backslashreplace"))


def write_markdown(
    path: Path, *, title: str, sections: Sequence[Section], notes: Sequence[str]
) -> None:
    parts = [f"# {html.escape(title, quote=False)}", *notes]
    for section in sections:
        lines = [section.columns, ["---"] * len(section.columns), *section.rows]
        parts += [f"## {section.title}", "\n".join(f"| {' | '.join(cells)} |" for cells in lines)]
    write_atomically(path, ("\n\n".join(parts) + "\n").encode(errors="backslashreplace"))
