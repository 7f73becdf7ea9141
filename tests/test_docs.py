import importlib
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module
from manual_pages import PAGES, ROOT, blocks, shell_lines

import hmmtorch as ht
from hmmtorch.cli.main import main
from hmmtorch.cli.preflight import check_values, choices_of
from hmmtorch.data import synthetic_digits


def commands(page):
    """The arguments of each `hmmtorch` line."""
    lines = re.findall(r"(?:^|-m )hmmtorch (.*)", "\n".join(shell_lines(page)), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})


@pytest.mark.parametrize(
    "page", [x for x in PAGES if commands(x) and x.stem != "extending"], ids=lambda x: x.name
)
def test_a_pages_commands_have_valid_settings(page):
    """Including those that test_docs_commands.py cannot run."""
    with initialize_config_module("hmmtorch.conf", version_base="1.3"):
        for command, *arguments in commands(page):
            compose(command, [x for x in arguments if x.startswith("hydra")])
            own = [x for x in arguments if x != "-m" and not x.startswith("hydra")]
            check_values(command, command, choices_of(own), strict=True)


def test_the_extensions_work_as_commands_from_one_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.root.handlers", [])
    page, size = (
        ROOT / "docs" / "extending.md",
        {"train_speakers": 4, "test_speakers": 2, "takes": 1},
    )
    Path("mine.py").write_text(blocks(page, "python")[0])
    shutil.copy(synthetic_digits(**size).train[0].path, "new.wav")
    train, score = commands(page)
    with pytest.raises(SystemExit, match=r"plugins=FILE\.py"):
        main([x for x in train if not x.startswith("plugins")])
    try:
        main([*train, *(f"data.{key}={value}" for key, value in size.items())])
        main(score)
    finally:
        sys.modules.pop("mine", None)
    assert "FOCAL: training loss" in Path("run/train.log").read_text()
    (predictions,) = tmp_path.glob("outputs/*/*/predictions.csv")
    assert "new.wav,zero" in predictions.read_text()


def test_the_reference_lists_the_public_names_and_no_others():
    text = (ROOT / "docs" / "reference.md").read_text().partition("| `hmmtorch` |")[2]
    listed = set(re.findall(r"`(\w+)`", text)) - {"ValueError"}
    modules = [importlib.import_module(f"hmmtorch.{name}") for name in ht._SUBMODULES]
    assert listed == {*ht._SUBMODULES, *(name for x in (ht, *modules) for name in x.__all__)}


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        links = re.findall(r"\]\((?!http)([\w./]*)#?([\w-]*)\)", page.read_text(encoding="utf-8"))
        for name, anchor in links:
            target = page.parent / name if name else page
            assert target.is_file(), f"{page.name} links to {name}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [x.lower().replace(" ", "-") for x in titles], (page.name, anchor)


def test_the_example_tables_are_read(tmp_path):
    manifest, segments = blocks(ROOT / "docs" / "data.md", "csv")
    (tmp_path / "train.csv").write_text(manifest)
    (tmp_path / "segments.csv").write_text(segments)
    corpus = ht.data.read_manifests(tmp_path / "train.csv")
    first, second = ht.data.with_segments(corpus, tmp_path / "segments.csv").train
    assert (first.label, first.segments, second.speaker) == ("yes", (0.31, 0.45, 0.62), "s2")
