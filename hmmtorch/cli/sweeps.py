"""Sweep support: detect an optimising sweeper, and divide the cores among parallel jobs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig


def is_optimizing(hydra: Any) -> bool:
    """Whether a sweeper, such as Optuna's, will choose settings by what the jobs return."""
    return hydra.mode == RunMode.MULTIRUN and not hydra.sweeper._target_.endswith(".BasicSweeper")


def _share_of_cores(default: int) -> int:
    hydra = HydraConfig.get()
    launcher: Any = hydra.launcher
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
