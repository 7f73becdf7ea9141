"""Tables and figures as a self-contained HTML page with files for a paper, or as Markdown."""

import html
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from hmmtorch import __version__
from hmmtorch.atomic import write_atomically
from hmmtorch.decoding.edits import Pair
from hmmtorch.evaluation.charts import Picture
from hmmtorch.evaluation.predictions import write_rows

log = logging.getLogger(__name__)

_FILES = "report_files"
_SUFFIXES = ".pdf", ".svg", ".tex", ".csv"
_LATEX = {x: f"\\{x}" for x in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",  # After a row's end, these two would be its options.
    "*": "{*}",
}


class Section(NamedTuple):
    """A titled table of text, or pictures, or both. Tables share a row where they fit, and a
    long table scrolls.

    Attributes:
        sentences: Captions, each with the pairs of a reference's and a hypothesis's words.
    """

    title: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    pictures: Sequence[Picture] = ()
    note: str = ""
    sentences: Sequence[tuple[str, Sequence[Pair]]] = ()


def latex_text(text: str) -> str:
    """LaTeX that prints ``text`` as it is, with no command, comment or ligature."""
    text = "".join(_LATEX.get(x, x if x.isprintable() else " ") for x in text)
    return re.sub(r"([-',])(?=\1)", r"\1{}", text)


def _latex_table(section: Section) -> str:
    def cell(text: str) -> str:
        is_numeric = re.fullmatch(r"[-+\d.,%\[\] ]+", text)
        return (
            re.sub(r"(?<!\d)-(?=\d)", "$-$", latex_text(text)) if is_numeric else latex_text(text)
        )

    lines = [" & ".join(map(cell, x)) + r" \\" for x in (section.columns, *section.rows)]
    columns = zip(*section.rows, strict=True)
    numeric = (all(re.match(r"[-+]?\d|$", cell) for cell in column) for column in columns)
    start = rf"\begin{{tabular}}{{{''.join('lr'[x] for x in numeric)}}}"
    head = [lines[0], r"\hline"] if section.columns else []
    return "\n".join([start, r"\hline", *head, *lines[1:], r"\hline", r"\end{tabular}", ""])


def remove_files(folder: Path) -> None:
    """Remove the charts and tables of an earlier page in ``folder``."""
    for file in (x for x in (folder / _FILES).glob("*") if x.suffix in _SUFFIXES):
        file.unlink()


def _write_files(sections: Sequence[Section], folder: Path) -> dict[int, str]:
    """Write each chart and table. Returns their paths, less the suffix, by their ``id``."""
    remove_files(folder.parent)
    stems: dict[int, str] = {}

    def stem(thing: Any, title: str) -> Path:
        base = name = "_".join(re.findall("[a-z0-9]+", title.lower()))[:60].strip("_") or "table"
        number = 1
        while f"{folder.name}/{name}" in stems.values():
            name = f"{base}_{(number := number + 1)}"
        stems[id(thing)] = f"{folder.name}/{name}"
        return folder / name

    for section in sections:
        for picture in (x for x in section.pictures if not x.audio):
            path = stem(picture, picture.description)
            write_atomically(path.with_suffix(".svg"), picture.svg)
            content, is_whole = picture.pdf()
            write_atomically(path.with_suffix(".pdf"), content)
            if not is_whole:
                log.warning("The font of %s.pdf lacks some of its letters. Use the SVG.", path)
        if section.rows:
            path = stem(section, section.title.partition(":")[0] or "error rates")
            header = [section.columns] if section.columns else []
            write_rows([*header, *section.rows], path.with_suffix(".csv"))
            text = _latex_table(section)
            write_atomically(path.with_suffix(".tex"), text.encode(errors="backslashreplace"))
    return stems


def write_page(
    path: Path, template: str = "page.html.jinja", *, sections: Sequence[Section], **values: Any
) -> None:
    """Write an HTML page, and its charts and tables as files. The default template also takes a
    ``title``, ``verdicts`` and ``notes``. ``tables`` are sections that a template draws itself."""
    loader = jinja2.PackageLoader("hmmtorch.evaluation", "")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    stems = _write_files([*sections, *values.get("tables", ())], path.parent / _FILES)
    page = pages.get_template(template).render(
        version=__version__, sections=sections, stem_of=lambda x: stems.get(id(x)), **values
    )
    write_atomically(path, page.encode(errors="backslashreplace"))


def write_markdown(
    path: Path, *, title: str, sections: Sequence[Section], notes: Sequence[str]
) -> None:
    parts = [f"# {html.escape(title, quote=False)}", *notes]
    for section in sections:
        lines = [section.columns, ["---"] * len(section.columns), *section.rows]
        parts += [f"## {section.title}", "\n".join(f"| {' | '.join(cells)} |" for cells in lines)]
    write_atomically(path, ("\n\n".join(parts) + "\n").encode(errors="backslashreplace"))
