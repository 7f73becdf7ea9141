"""What a sweep adds to a run: a check of every value beforehand, and a share of the cores."""

import functools
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from hmmtorch.cli.mistakes import PastHydra, explain
from hmmtorch.errors import InputError, check_count

_TRAINING = "train", "compare"
_MOST_VALUES = 12  # Of a longer range, only the ends are checked.
_TRIES = 24  # Of a value, among random choices of the others.


def is_optimizing(hydra: Any) -> bool:
    """Whether a sweeper, such as Optuna's, will choose settings by what the jobs return."""
    return hydra.mode == RunMode.MULTIRUN and not hydra.sweeper._target_.endswith(".BasicSweeper")


def check_job(command: str, config: DictConfig) -> None:
    """Refuse what is wrong with a job's settings, without looking at any data."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"Add {' and '.join(f'{key}=...' for key in missing)} to the command.")
    check_count("seed", config.seed, minimum=0)
    if config.threads is not None:
        check_count("threads", config.threads)
    # Imported here, so that --help does not wait for torch.
    from hmmtorch.cli.experiment import check_experiment
    from hmmtorch.cli.plugins import import_plugins

    import_plugins(config.plugins)
    if command in _TRAINING:
        check_experiment(config)


def _choices(arguments: list[str]) -> list[list[str]]:
    """For each argument, the overrides to try. An interval stands for its ends."""
    parser, choices = OverridesParser.create(GlobalHydra.instance().config_loader()), []
    for override in parser.parse_overrides(arguments):
        if override.is_interval_sweep():
            interval: Any = override.value()
            values = [interval.start, interval.end]
        elif override.is_sweep_override():
            values = list(override.sweep_string_iterator())
            long = override.is_range_sweep() and len(values) > _MOST_VALUES
            values = [values[0], values[-1]] if long else values
        else:
            choices.append([str(override.input_line)])
            continue
        choices.append([f"{override.get_key_element()}={value}" for value in values])
    return choices


def _bad_values(command: str, choices: list[list[str]]) -> Iterator[tuple[list[str], str, str]]:
    """Each override that fails with whatever others it was tried, its fellows, and the reason."""
    rng, sound = random.Random(0), set[str]()

    @functools.cache
    def fault(job: tuple[str, ...]) -> str | None:
        try:
            check_job(command, compose(command, list(job)))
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


def _check_values(command: str, choices: list[list[str]], *, strict: bool) -> None:
    """Unless ``strict``, a sweep with some sound jobs goes on: their results are still wanted."""
    bad = {}
    for values, value, reason in _bad_values(command, choices):
        bad[value] = reason
        if strict or all(x in bad for x in values):
            raise InputError(f"no job was started: {reason}")
    for value, reason in bad.items():
        print(f"warning: the jobs with {value} will fail: {reason}", file=sys.stderr)


class Preflight(Callback):
    """Checks a sweep before any of its jobs has been started or queued."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        command, hydra = kwargs["config_name"], config.hydra
        listed = (f"{key}={value}" for key, value in (hydra.sweeper.get("params") or {}).items())
        try:
            if is_optimizing(hydra) and command not in _TRAINING:
                raise InputError("A sweeper that optimises needs train or compare.")
            if is_optimizing(hydra) and config.data.validation is False:
                raise InputError("A sweeper may not choose on the test set. Unset data.validation.")
            # An optimiser stops at its first failed trial.
            choices = _choices([*listed, *hydra.overrides.task])
            _check_values(command, choices, strict=is_optimizing(hydra))
        except InputError as error:
            raise PastHydra(error) from None


def _share_of_cores(usual: int) -> int:
    hydra = HydraConfig.get()
    launcher: Any = hydra.launcher
    if hydra.mode != RunMode.MULTIRUN:
        return usual
    if "submitit" in launcher._target_:
        return launcher.cpus_per_task or 1
    if "joblib" in launcher._target_:
        from joblib import cpu_count

        n_jobs = launcher.n_jobs if launcher.n_jobs > 0 else cpu_count() + 1 + launcher.n_jobs
        return max(1, min(usual, cpu_count() // max(1, n_jobs)))
    return usual


@contextmanager
def own_threads(config: DictConfig) -> Iterator[None]:
    """Within the block, torch and the CPU kernels use just this job's threads."""
    import torch

    usual = torch.get_num_threads()
    wanted = config.threads or _share_of_cores(usual)
    try:
        if wanted != usual:
            torch.set_num_threads(wanted)
        yield
    finally:
        if wanted != usual:
            torch.set_num_threads(usual)
