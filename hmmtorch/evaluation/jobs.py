"""Reading the results of a sweep's jobs from their folders."""

import csv
import io
import json
import logging
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hmmtorch.data.formats.text import read_text
from hmmtorch.errors import InputError
from hmmtorch.evaluation.intervals import Counts

log = logging.getLogger(__name__)

RECORD, PLAN = "run.json", "planned_jobs.json"
_SCORING_COMMANDS = "train", "compare", "score"
_IGNORED_SETTINGS = "seed", "threads", "cache", "device", "tensorboard", "data.cache"


class Job(NamedTuple):
    """One run of a sweep, as read from its folder.

    Attributes:
        folder: Relative to the sweep's folder.
        settings: Its command-line overrides, except the seed and the choice of system.
        systems: Each system's part of metrics.json. An added entry, ``units``, holds
            ``"speakers"`` or ``"recordings"``, and the error counts of each.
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


def _units(metrics: dict[str, Any], errors: Path) -> tuple[str, Counts]:
    if metrics.get("speaker_interval_95"):
        over, rows = "speakers", metrics["by_speaker"].items()
    else:
        text = read_text(errors) if errors.exists() else ""
        over, rows = "recordings", enumerate(csv.DictReader(io.StringIO(text)))
    counts = {str(name): (float(row["errors"]), float(row["total"])) for name, row in rows}
    if not all(0 <= x < math.inf for pair in counts.values() for x in pair):
        raise ValueError(f"a count of the {over} is negative or not finite")
    return over, counts


def _amounts(path: Path) -> dict[str, float]:
    found = json.loads(read_text(path)) if path.exists() else None
    return {key: float(found[key] or 0) for key in ("recordings", "hours")} if found else {}


def _systems(metrics: dict[str, Any], folder: Path, single: str) -> dict[str, dict[str, Any]]:
    systems = {}
    for name, own in metrics.get("systems", {single: metrics}).items():
        place = folder / name if "systems" in metrics else folder
        training = _amounts(place / "training_size.json")
        same = {"validation": own.get("validation"), "training": training}
        systems[name] = own | same | {"units": _units(own, place / "errors.csv")}
        if adapted := own.get("adapted"):
            units = _units(adapted, place / "errors_adapted.csv")
            systems[f"{name}, adapted"] = adapted | same | {"units": units}
    for system in systems.values():
        rate, low, high = map(float, (system["error_rate"], *system["interval_95"]))
        if not math.isfinite(rate + low + high):
            raise ValueError(f"the error rate is {rate}, from {low} to {high}")
        system |= {"error_rate": rate, "interval_95": [low, high]}
    return systems


def _unscored(name: str, command: str, overrides: list[str], recipe: str = "model") -> Job:
    settings, single = _settings(overrides), "model"
    seed = settings.pop("seed", "0")
    if command == "train":  # The config option distinguishes two recipes that have the same name.
        single = settings.pop("train.name", settings.pop("train", recipe))
    return Job(name, settings, seed, {single: {}} if single != "model" else {})


def _read(folder: Path, name: str) -> list[Job]:
    """A run is one job, or one for each pair of weights that its lattices were rescored with."""
    job = Job(name, {}, "", {})
    if not (folder / RECORD).exists():
        return [job._replace(failure=f"It stopped before writing {RECORD}.")]
    try:
        record = json.loads(read_text(folder / RECORD))
        if record["command"] not in _SCORING_COMMANDS:
            return []
        recipe = (record["config"].get("train") or {}).get("name", "model")
        job = _unscored(name, record["command"], record["overrides"], recipe)
        job, single = job._replace(seed=str(record["seed"])), next(iter(job.systems), "model")
        if record["status"] != "finished":
            unfinished = "It has not finished: it was stopped, or is still running."
            return [job._replace(failure=record.get("failure", unfinished))]
        if not (folder / "metrics.json").exists():
            return [job._replace(failure="It had no labelled recordings to score.")]
        metrics = json.loads(read_text(folder / "metrics.json"))
        job = job._replace(config=dict(_flat(record["config"])))
        if "rescored" not in metrics:
            return [job._replace(systems=_systems(metrics, folder, single))]
        weights = "lm_weight", "insertion_penalty"
        return [
            job._replace(
                settings=job.settings | {key: f"{x[key]:g}" for key in weights},
                systems=_systems(x, folder / x["folder"], single),
            )
            for x in metrics["rescored"]
        ]
    except (AttributeError, LookupError, OSError, TypeError, ValueError, csv.Error) as error:
        return [job._replace(failure=f"Its {RECORD} or metrics.json is damaged ({error!r}).")]


def _folders(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each folder and the names in it. Links are followed last, and a folder is visited once."""
    seen, tops = set(), [root]
    for top in tops:
        for name, folders, files in os.walk(top):
            if (real := (folder := Path(name)).resolve()) in seen:
                folders.clear()
                continue
            seen.add(real)
            folders.sort()
            tops += [folder / x for x in folders if (folder / x).is_symlink()]
            for broken in (folder / x for x in files if not (folder / x).exists()):
                log.warning("%s is a link to nothing, so any runs there are left out.", broken)
            yield folder, folders + files


def _not_started(folder: Path, root: Path, jobs: list[Job]) -> Iterator[Job]:
    # A job's folder has its number, unless hydra.sweep.subdir was set.
    own = [x for x in jobs if (root / x.folder).is_relative_to(folder)]
    folders = {x.folder for x in own}
    started = {(*x.settings.items(), x.seed) for x in own if not Path(x.folder).name.isdigit()}
    try:
        plan = json.loads(read_text(folder / PLAN))
        for name, overrides in plan["jobs"].items() if plan["command"] in _SCORING_COMMANDS else ():
            relative = (folder / name).relative_to(root).as_posix()
            job = _unscored(relative, plan["command"], overrides)
            if job.folder not in folders and (*job.settings.items(), job.seed) not in started:
                yield job._replace(failure="It has not started.")
    except (AttributeError, LookupError, OSError, TypeError, ValueError) as error:
        message = "%s is damaged (%r), so jobs that never started are not listed."
        log.warning(message, folder / PLAN, error)


def read_jobs(root: Path) -> list[Job]:
    """Every run of ``train``, ``compare`` or ``score`` under a folder, in natural sort order."""

    def natural_order(job: Job) -> list[Any]:
        return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"([0-9]+)", job.folder))]

    if not root.is_dir():
        raise InputError(f"There is no folder {root}.")
    folders = dict(_folders(root))
    runs = (x for x, names in folders.items() if RECORD in names or ".hydra" in names)
    jobs = [job for x in runs for job in _read(x, x.relative_to(root).as_posix())]
    planned = (x for x, names in folders.items() if PLAN in names)
    jobs += [job for x in planned for job in _not_started(x, root, jobs)]
    if not jobs:
        raise InputError(f"There are no runs in {root}. Pass a folder from `hmmtorch train -m`.")
    return _disambiguate(sorted(jobs, key=natural_order))
