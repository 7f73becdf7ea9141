"""Checking a run's settings, and all of a sweep's, before any work."""

import contextlib
import functools
import json
import random
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from hmmtorch.atomic import write_json
from hmmtorch.cli.mistakes import PastHydra, explain
from hmmtorch.cli.sweeps import is_optimizing
from hmmtorch.errors import InputError, check_count

_TRAINING = "train", "compare"
_MOST_VALUES = 12  # Of a longer range, only the ends are checked.
_TRIES = 24  # Of a value, among random choices of the others.


def check_job(command: str, config: DictConfig, name: str, overrides: Sequence[str]) -> None:
    """Refuse what is wrong with a job's settings, without looking at any data.

    Args:
        name, overrides: What ``config`` was composed from.
    """
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"Add {' and '.join(f'{key}=...' for key in missing)} to the command.")
    check_count("seed", config.seed, minimum=0)
    if config.threads is not None:
        check_count("threads", config.threads)
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.commands.compare import system_configs
    from hmmtorch.cli.experiment import check_experiment
    from hmmtorch.cli.plugins import import_plugins

    import_plugins(config.plugins)
    for own in system_configs(config, name, overrides) if command in _TRAINING else ():
        check_experiment(own)


def choices_of(arguments: Sequence[str], *, closed: bool = False) -> list[list[str]]:
    """For each argument, the overrides to try. An interval stands for its ends.

    Args:
        closed: A range includes its end, as Optuna's does.
    """
    parser, choices = OverridesParser.create(GlobalHydra.instance().config_loader()), []
    for override in parser.parse_overrides(list(arguments)):
        sweep: Any = override.value()
        if not override.is_sweep_override():
            choices.append([str(override.input_line)])
            continue
        if override.is_interval_sweep():
            values = [sweep.start, sweep.end]
        elif closed and override.is_range_sweep():
            values = [sweep.start, sweep.stop]
        elif not (values := list(override.sweep_string_iterator())):
            raise InputError(f"{override.input_line} has no values.")
        if override.is_range_sweep() and len(values) > _MOST_VALUES:
            values = [values[0], values[-1]]
        choices.append([f"{override.get_key_element()}={value}" for value in values])
    return choices


def _bad_values(
    command: str, name: str, choices: list[list[str]]
) -> Iterator[tuple[list[str], str, str]]:
    """Each override that fails with whatever others it was tried, its fellows, and the reason."""
    rng, sound = random.Random(0), set[str]()

    @functools.cache
    def fault(job: tuple[str, ...]) -> str | None:
        try:
            config = compose(name, list(job))
        except HydraException as error:  # Hydra starts no job unless it can compose them all.
            raise InputError(f"no job was started: {explain(error, command, job)}") from error
        try:
            check_job(command, config, name, job)
        except Exception as error:
            return explain(error, command, job)  # Any other is for the job itself to report.
        return None

    for values in sorted(choices, key=len):
        for value in (x for x in values if x not in sound):
            for _ in range(_TRIES):
                job = tuple(value if own is values else rng.choice(own) for own in choices)
                if not (reason := fault(job)):
                    sound.update(job)
                    break
            else:
                yield values, value, str(reason)


def check_values(command: str, name: str, choices: list[list[str]], *, strict: bool) -> None:
    """Unless ``strict``, a sweep with some sound jobs goes on: their results are still wanted."""
    bad = {}
    for values, value, reason in _bad_values(command, name, choices):
        bad[value] = reason
        if strict or all(x in bad for x in values):
            raise InputError(f"no job was started: {reason}")
    for value, reason in bad.items():
        print(f"warning: the jobs with {value} will fail: {reason}", file=sys.stderr)


def _claim(folder: Path, sweep: list[str]) -> None:
    """Jobs are numbered from 0, so another sweep's would be written over. The same may resume."""
    with contextlib.suppress(OSError, ValueError):
        earlier = json.loads((folder / "sweep.json").read_text(encoding="utf-8"))
        results = (folder.glob(f"*/{name}") for name in ("metrics.json", "model.safetensors"))
        if sorted(earlier) != sorted(sweep) and any(map(any, results)):
            raise PastHydra(
                InputError(
                    f"{folder} holds another sweep, whose results would be lost. Use "
                    f"hydra.sweep.dir={folder / 'more'}, and `report` will gather both."
                )
            )
    write_json(sweep, folder / "sweep.json")


class Preflight(Callback):
    """Checks a sweep before any of its jobs has been started or queued."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        hydra, command = config.hydra, sys.argv[0].rpartition(" ")[2]  # As `launch` sets it.
        listed = (f"{key}={value}" for key, value in (hydra.sweeper.get("params") or {}).items())
        arguments, optimizing = [*listed, *hydra.overrides.task], is_optimizing(hydra)
        try:
            if optimizing and command not in _TRAINING:
                raise InputError("A sweeper that optimises needs train or compare.")
            if optimizing and config.data.validation is False:
                raise InputError("A sweeper may not choose on the test set. Unset data.validation.")
            if hydra.launcher.get("n_jobs") == 0:
                raise InputError("hydra.launcher.n_jobs must be at least 1, or -1 for every core.")
            # An optimiser stops at its first failed trial.
            choices = choices_of(arguments, closed=optimizing)
            check_values(command, kwargs["config_name"], choices, strict=optimizing)
        except InputError as error:
            raise PastHydra(error) from None
        _claim(Path(str(hydra.sweep.dir)), [command, *arguments])
