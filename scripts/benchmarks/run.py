"""Time hmmtorch beside its peers, and write the table. docs/performance.md describes the method."""

import argparse
import contextlib
import functools
import importlib
import logging
import os
import platform
import re
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import harness
import torch
from digits import load_digits

from hmmtorch.workflows.setup import choose_device

_PACKAGES = "torch hmmlearn pomegranate dynamax dtaidistance statsmodels nltk pocketsphinx"
_START, _END = "<!-- The benchmarks write this table. -->\n", "<!-- The table ends. -->\n"


def _function(module: str, name: str | None = None) -> Any:
    """Imported late, so that a task needs only its own peers."""
    return getattr(importlib.import_module(module), name or module)


def _tasks(corpora: Path, device: torch.device, repeats: int) -> dict[str, Callable[[], None]]:
    digits = functools.cache(lambda: load_digits(corpora / "fsdd", device))
    librispeech = corpora.absolute() / "librispeech"
    return {
        "scoring": lambda: _function("scoring")(digits(), device, repeats),
        "em": lambda: _function("training", "em")(digits(), device, repeats),
        "mmi": lambda: _function("training", "mmi")(digits(), device, repeats),
        "scaling": lambda: _function("scaling")(digits(), device, repeats),
        "dtw": lambda: _function("warping")(digits(), device, repeats),
        "long": lambda: _function("long_sequence")(device, repeats),
        "switching": lambda: _function("switching")(device, min(3, repeats)),
        "tagging": lambda: _function("tagging")(corpora / "ewt", repeats),
        "small": lambda: _function("small_jobs")(repeats),
        "loss": lambda: _function("mmi_loss")(librispeech, device, repeats),
        "speech": lambda: _function("speech")(librispeech, str(device)),
        "aligner": lambda: _function("aligner_speed")(librispeech),
    }


def _machine(device: torch.device) -> str:
    name, versions = platform.processor(), []
    with contextlib.suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    for package in _PACKAGES.split():
        with contextlib.suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    card = f", with {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    return f"Seconds on {os.cpu_count()} cores of an {name}{card}; {', '.join(versions)}."


def _table(device: torch.device) -> str:
    def figure(seconds: float) -> str:
        return f"{seconds:,.0f}" if seconds >= 10 else f"{seconds:#.2g}"

    rows = [_machine(device), "", "| Task | hmmtorch | Peer | Its time |", "|---|---|---|---|"]
    for title, times in harness.RESULTS.items():
        (_, own), *others = times.items()
        first = f"{title} | {figure(own)}"
        for peer in [f"{name} | {figure(seconds)}" for name, seconds in others] or ["|"]:
            rows.append(f"| {first} | {peer} |")
            first = "|"
    return "\n".join(rows) + "\n"


def _write(page: Path, table: str) -> None:
    """Replace the page's table, or make a page of the table alone."""
    text = page.read_text(encoding="utf-8") if page.exists() else _START + _END
    before, after = text[: text.index(_START)], text[text.index(_END) :]
    page.write_text(f"{before}{_START}\n{table}\n{after}", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpora", type=Path, help="the folder of fsdd, ewt and librispeech")
    parser.add_argument("--write", type=Path, help="a Markdown page, written after each task")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument("--only", nargs="+", choices=[*_tasks(Path(), torch.device("cpu"), 0)])
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    device = choose_device(arguments.device)
    print(_machine(device))
    tasks = _tasks(arguments.corpora, device, arguments.repeats)
    for name in arguments.only or tasks:
        tasks[name]()
        if arguments.write:
            _write(arguments.write, _table(device))


if __name__ == "__main__":
    main()
