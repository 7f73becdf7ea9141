"""MkDocs hooks: each tutorial's page from its script, and the API pages from docs/reference.md."""

import inspect
import operator
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File

import hmmtorch as ht

_DOCS = Path(__file__).parents[1] / "docs"
_ROW = re.compile(r"^\| \[?(`?)([\w ]+)`?(?:\]\(.*?\))? \| (.*`.*) \|$", re.MULTILINE)
_NAME = re.compile(r"`(?!ValueError)(\w+)`")


class Docstrings(griffe.Extension):
    """Adapts Sphinx's roles, and entries that describe several arguments, to griffe's parser.

    It also hides the members that are marked as internal.
    """

    def on_class_members(self, *, cls: Any, **_: Any) -> None:
        for name, member in list(cls.members.items()):
            if (
                not member.is_alias
                and member.docstring
                and member.docstring.value[:9] == "Internal:"
            ):
                cls.del_member(name)

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            text = re.sub(r":(?:meth|func|class|data):`", "`", obj.docstring.value)
            text = re.sub(
                r"(?m)^    [\w*]+(, [\w*]+)+:", lambda x: x[0].replace(", ", ",\xa0"), text
            )
            obj.docstring.value = text.replace("\nExample:\n", "\nExamples:\n")


def _rows() -> Iterator[tuple[str, str, str]]:
    """The title, the module and the list of names of each row of the public names."""
    text = (_DOCS / "reference.md").read_text(encoding="utf-8")
    for is_module, title, names in _ROW.findall(text):
        yield title, f"hmmtorch.{title}" if is_module else "hmmtorch", names


def _api_path(title: str) -> str:
    return f"api/{title.lower().replace(' ', '-')}.md"


def _inherited(value: Any) -> list[str]:
    """The members of a class's private bases, but for the interface that trainers use."""
    bases = [x for x in inspect.getmro(value)[1:] if x.__module__.startswith("hmmtorch.")]
    hidden = [x for x in bases if x.__name__ not in ht.__all__ and x.__module__[-5:] != ".base"]
    return [
        "prepare",
        *(name for x in hidden for name in vars(x) if not re.match("_|own_|batches", name)),
    ]


def _api_page(title: str, module: str, names: str) -> str:
    parts = [f"# {title}"]
    for path in (f"{module}.{name}" for name in _NAME.findall(names)):
        value = operator.attrgetter(path.partition(".")[2])(ht)
        inherited = _inherited(value) if inspect.isclass(value) else False
        parts.append(f"::: {path}\n    options:\n      inherited_members: {inherited}")
    return "\n\n".join(parts)


def _tutorial_page(script: Path) -> str:
    """From cells in the percent format, which editors and Jupytext open as a notebook."""
    parts = []
    for cell in re.split(r"(?m)^# %%", script.read_text(encoding="utf-8"))[1:]:
        kind, _, body = cell.partition("\n")
        is_text = "markdown" in kind
        parts.append(
            re.sub(r"(?m)^# ?", "", body) if is_text else f"```python\n{body.strip()}\n```"
        )
    return "\n\n".join([*parts, f"[Download this page as a script]({script.name})"])


def on_config(config: Any) -> None:
    pages = [{title: _api_path(title)} for title, _, _ in _rows()]
    config.nav[-1]["Reference"].append({"API": pages})


def on_files(files: Any, config: Any) -> None:
    pages = {_api_path(row[0]): _api_page(*row) for row in _rows()}
    pages |= {f"tutorials/{x.stem}.md": _tutorial_page(x) for x in _DOCS.glob("tutorials/*.py")}
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Lead links to a script to its page, and each public name to its entry."""
    for _title, module, names in _rows() if page.file.src_uri == "reference.md" else ():
        markdown = markdown.replace(names, _NAME.sub(rf"[`\1`][{module}.\1]", names))
    return re.sub(r"(?<!as a script)(\]\([\w/]+)\.py\)", r"\1.md)", markdown)
