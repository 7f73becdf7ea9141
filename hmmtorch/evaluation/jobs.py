"""Reading what the jobs of a sweep left in their folders."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hmmtorch.data.formats.text import read_text
from hmmtorch.errors import InputError

RECORD = "run.json"
_SCORED = "train", "compare", "score"
_INCIDENTAL = "seed", "threads", "cache", "device", "tensorboard", "data.cache"


class Job(NamedTuple):
    """One run.

    Attributes:
        folder: Relative to the sweep's.
        settings: What was given on its command line, but for the seed and the choice of system.
        systems: Each one's part of metrics.json.
        failure: Why it has no results.
        config: Every setting, by its dotted name.
    """

    folder: str
    settings: dict[str, str]
    seed: str
    systems: dict[str, dict[str, Any]]
    failure: str | None = None
    config: Mapping[str, str] = {}


def _settings(overrides: list[str]) -> dict[str, str]:
    pairs = (override.partition("=") for override in overrides)
    return {
        key.lstrip("+~"): "removed" if key.startswith("~") else value.strip("'\"")
        for key, _, value in pairs
    }


def _flat(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif f"{prefix}{key}" not in _INCIDENTAL:
            yield f"{prefix}{key}", str(value)


def _told_apart(jobs: list[Job]) -> list[Job]:
    """Jobs with one command line may differ, if a file of settings was edited between them."""
    groups = defaultdict(list)
    for job in (job for job in jobs if job.config):
        groups[frozenset(job.settings.items()), *job.systems].append(job.config)
    keys = dict.fromkeys(
        key
        for configs in groups.values()
        for config in configs
        for key in config
        if any(other.get(key) != config[key] for other in configs)
    )
    extra = ({key: job.config[key] for key in keys if key in job.config} for job in jobs)
    return [x._replace(settings=x.settings | own) for x, own in zip(jobs, extra, strict=True)]


def _systems(folder: Path, single: str) -> dict[str, dict[str, Any]]:
    metrics = json.loads(read_text(folder / "metrics.json"))
    systems = metrics.get("systems", {single: metrics})
    for name, own in list(systems.items()):
        if "adapted" in own:
            systems[f"{name}, adapted"] = own["adapted"] | {"validation": own.get("validation")}
    for own in systems.values():
        rate, low, high = map(float, (own["error_rate"], *own["interval_95"]))
        if not math.isfinite(rate + low + high):
            raise ValueError(f"the error rate is {rate}, from {low} to {high}")
        own |= {"error_rate": rate, "interval_95": [low, high]}
    return systems


def _read(folder: Path, name: str) -> Job | None:
    job = Job(name, {}, "", {})
    if not (folder / RECORD).exists():
        return job._replace(failure="It stopped before it had begun.")
    try:
        record = json.loads(read_text(folder / RECORD))
        if record["command"] not in _SCORED:
            return None
        settings, single = _settings(record["overrides"]), "model"
        settings.pop("seed", None)
        if record["command"] == "train":
            # The option's name tells apart two recipes that call themselves the same.
            recipe = record["config"].get("train") or {}
            single = settings.pop("train.name", settings.pop("train", recipe.get("name", single)))
        job = Job(name, settings, str(record["seed"]), {single: {}} if single != "model" else {})
        if record["status"] != "finished":
            unfinished = "It has not finished: it was stopped, or is still running."
            return job._replace(failure=record.get("failure", unfinished))
        if not (folder / "metrics.json").exists():
            return job._replace(failure="It had no labelled recordings to score.")
        return job._replace(systems=_systems(folder, single), config=dict(_flat(record["config"])))
    except (AttributeError, LookupError, OSError, TypeError, ValueError) as error:
        return job._replace(failure=f"Its {RECORD} or metrics.json is damaged ({error!r}).")


def _folders(root: Path) -> Iterator[Path]:
    for name in (RECORD, ".hydra"):
        yield from (path.parent for path in root.rglob(name))


def read_jobs(root: Path) -> list[Job]:
    """Every run of ``train``, ``compare`` or ``score`` in or under a folder, in their order."""

    def numbered(folder: Path) -> list[Any]:
        return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"([0-9]+)", str(folder)))]

    if not root.is_dir():
        raise InputError(f"There is no folder {root}.")
    folders = sorted(set(_folders(root)), key=numbered)
    jobs = [job for x in folders if (job := _read(x, x.relative_to(root).as_posix()))]
    if not jobs:
        raise InputError(f"There are no runs in {root}. Name the folder of `hmmtorch train -m`.")
    return _told_apart(jobs)
