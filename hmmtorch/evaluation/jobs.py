"""Reading the results of a sweep's jobs from their folders."""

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
_SCORING_COMMANDS = "train", "compare", "score"
_IGNORED_SETTINGS = "seed", "threads", "cache", "device", "tensorboard", "data.cache"


class Job(NamedTuple):
    """One run.

    Attributes:
        folder: Relative to the sweep's folder.
        settings: Its command-line overrides, except the seed and the choice of system.
        systems: Each system's part of metrics.json.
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
        elif f"{prefix}{key}" not in _IGNORED_SETTINGS:
            yield f"{prefix}{key}", str(value)


def _disambiguate(jobs: list[Job]) -> list[Job]:
    """Add the config values that differ between jobs with the same command line, as happens if a
    config file was edited between them."""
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
    return [x._replace(settings=x.settings | added) for x, added in zip(jobs, extra, strict=True)]


def _systems(folder: Path, single: str) -> dict[str, dict[str, Any]]:
    metrics = json.loads(read_text(folder / "metrics.json"))
    systems = metrics.get("systems", {single: metrics})
    for name, system in list(systems.items()):
        if "adapted" in system:
            systems[f"{name}, adapted"] = system["adapted"] | {
                "validation": system.get("validation")
            }
    for system in systems.values():
        rate, low, high = map(float, (system["error_rate"], *system["interval_95"]))
        if not math.isfinite(rate + low + high):
            raise ValueError(f"the error rate is {rate}, from {low} to {high}")
        system |= {"error_rate": rate, "interval_95": [low, high]}
    return systems


def _read(folder: Path, name: str) -> Job | None:
    job = Job(name, {}, "", {})
    if not (folder / RECORD).exists():
        return job._replace(failure=f"It stopped before writing {RECORD}.")
    try:
        record = json.loads(read_text(folder / RECORD))
        if record["command"] not in _SCORING_COMMANDS:
            return None
        settings, single = _settings(record["overrides"]), "model"
        settings.pop("seed", None)
        if record["command"] == "train":
            # The config option distinguishes two recipes that have the same name.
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
    """Every run of ``train``, ``compare`` or ``score`` under a folder, in natural sort order."""

    def natural_order(folder: Path) -> list[Any]:
        return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"([0-9]+)", str(folder)))]

    if not root.is_dir():
        raise InputError(f"There is no folder {root}.")
    folders = sorted(set(_folders(root)), key=natural_order)
    jobs = [job for x in folders if (job := _read(x, x.relative_to(root).as_posix()))]
    if not jobs:
        raise InputError(f"There are no runs in {root}. Pass a folder from `hmmtorch train -m`.")
    return _disambiguate(jobs)
