"""Sweep support: a sweep's values, its sweeper, and each parallel job's cores and GPU."""

import logging
import multiprocessing
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig

from hmmtorch.errors import InputError

log = logging.getLogger(__name__)

_MAX_RANGE_VALUES = 12  # Only the endpoints of a longer range are checked.


def is_optimizing(hydra: Any) -> bool:
    """Whether a sweeper, such as Optuna's, will choose settings by what the jobs return."""
    return hydra.mode == RunMode.MULTIRUN and not hydra.sweeper._target_.endswith(".BasicSweeper")


def is_alone() -> bool:
    """Return False for one of several processes under ``torchrun``."""
    return "LOCAL_RANK" not in os.environ or os.environ.get("WORLD_SIZE", "1") == "1"


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def choices_of(arguments: Sequence[str], *, closed: bool = False) -> list[list[str]]:
    """For each argument, the overrides to try. An interval is reduced to its endpoints.

    Args:
        closed: Whether a range includes its end, as Optuna's does.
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
        if override.is_range_sweep() and len(values) > _MAX_RANGE_VALUES:
            values = [values[0], values[-1]]
        choices.append([f"{override.get_key_element()}={value}" for value in values])
    return choices


def planned_jobs(arguments: Sequence[str]) -> list[list[str]]:
    """Each job's overrides, in the order in which Hydra's own sweeper numbers them."""
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    return BasicSweeper.split_arguments(parser.parse_overrides(list(arguments)), None)[0]


def take_a_gpu(config: DictConfig) -> None:
    """Under joblib, give each worker the next visible GPU. Its jobs stay on that one, since a
    process holds memory on every GPU that it has used."""
    import torch

    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN or "joblib" not in cast(DictConfig, hydra.launcher)._target_:
        return
    if config.device in ("auto", "cuda") and (count := torch.cuda.device_count()) > 1:
        worker = multiprocessing.current_process().name.rpartition("-")[2]
        index = (int(worker) - 1 if worker.isdigit() else hydra.job.num) % count
        torch.cuda.set_device(index)
        config.device = f"cuda:{index}"
        log.info("Job %s runs on %s.", hydra.job.num, config.device)


def _share_of_cores(default: int) -> int:
    hydra = HydraConfig.get()
    launcher = cast(DictConfig, hydra.launcher)
    if hydra.mode != RunMode.MULTIRUN:
        return default
    if "submitit" in launcher._target_:
        return launcher.cpus_per_task or 1
    if "joblib" in launcher._target_:
        from joblib import cpu_count

        n_jobs = launcher.n_jobs if launcher.n_jobs > 0 else cpu_count() + 1 + launcher.n_jobs
        return max(1, min(default, cpu_count() // max(1, n_jobs)))
    return default


@contextmanager
def job_threads(config: DictConfig) -> Iterator[None]:
    """Within the block, torch and the CPU kernels use only this job's share of the threads."""
    import torch

    from hmmtorch.devices import usable_threads

    default = torch.get_num_threads()
    wanted = config.threads or _share_of_cores(usable_threads())
    try:
        if wanted != default:
            torch.set_num_threads(wanted)
        yield
    finally:
        if wanted != default:
            torch.set_num_threads(default)
