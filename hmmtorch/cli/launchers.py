"""Settings and workarounds that sweeps need under the submitit launcher and Optuna's sweeper."""

import itertools
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from omegaconf import read_write

from hmmtorch.cli.sweeps import is_alone, is_optimizing, key_of

_REQUEUES = 20  # After timeouts. Hydra's default is none. Preemptions are not counted.


def _prepare_submitit(hydra: Any, devices: Iterable[str]) -> None:
    launcher, typed = hydra.launcher, {*map(key_of, hydra.overrides.hydra)}
    asked = [launcher.get(x) is not None for x in ("gpus_per_node", "gpus_per_task")]
    extra = f"{launcher.get('gres')} {launcher.get('additional_parameters')}"
    if any("cuda" in device for device in devices) and not any(asked) and "gpu" not in extra:
        launcher.gpus_per_node = 1
    if launcher.get("max_num_timeout") == 0 and "hydra.launcher.max_num_timeout" not in typed:
        launcher.max_num_timeout = _REQUEUES


def _commit_optunas_stamp() -> None:
    """Make Optuna commit a new database's schema version. Hydra's sweeper needs Optuna 2, which
    relies on the autocommit that SQLAlchemy 2 removed."""
    from alembic.migration import MigrationContext
    from optuna.storages._rdb import storage

    def stamp(manager: Any, revision: str) -> None:
        with manager.engine.begin() as connection:
            MigrationContext.configure(connection).stamp(manager._create_alembic_script(), revision)

    manager: Any = storage._VersionManager
    manager._set_alembic_revision = stamp


def _prepare_optuna(hydra: Any) -> None:
    """With no storage, the sampler is seeded by the folder, so that the same command repeats its
    trials, and skips the finished ones. A stored study continues in a new subfolder."""
    folder, sweeper = Path(str(hydra.sweep.dir)), hydra.sweeper
    if sweeper.storage is None:
        if sweeper.sampler.get("seed", 0) is None:
            sweeper.sampler.seed = zlib.crc32(bytes(folder.resolve())) if is_alone() else 0
        return
    _commit_optunas_stamp()
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / "0").exists():
        number = next(x for x in itertools.count(2) if not (folder / f"round{x}").exists())
        hydra.overrides.hydra.append(f"hydra.sweep.subdir=round{number}/${{hydra.job.num}}")


def prepare_plugins(hydra: Any, devices: Iterable[str]) -> None:
    """Change the settings of a sweep whose jobs are to run on ``devices``, before it starts."""
    with read_write(hydra):
        if "submitit" in hydra.launcher._target_:
            _prepare_submitit(hydra, devices)
        if is_optimizing(hydra) and "optuna" in hydra.sweeper._target_:
            _prepare_optuna(hydra)
