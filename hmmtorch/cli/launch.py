"""Run a command under Hydra."""

import argparse
import contextlib
import functools
import importlib
import io
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra._internal import hydra as internals
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from hmmtorch.atomic import naming
from hmmtorch.cli.arguments import readable_overrides, split_flags
from hmmtorch.cli.composing import RecipeLoader
from hmmtorch.cli.mistakes import PropagatedError, explain
from hmmtorch.cli.options import describe_groups
from hmmtorch.cli.preflight import TRAINING, check_job
from hmmtorch.cli.record import Record, is_guest, unchanged_if_refused
from hmmtorch.cli.repeating import saved_overrides
from hmmtorch.cli.sweeps import job_threads, take_a_gpu
from hmmtorch.errors import InputError

log = logging.getLogger(__name__)


def _run(name: str, config: DictConfig, output: Path) -> float | None:
    command = importlib.import_module(f"hmmtorch.cli.commands.{name}")
    if name == "doctor":  # It has no run directory, and must run on a broken installation.
        return command.run(config, output)
    hydra, record = HydraConfig.get(), Record(name, config, output)
    if record.is_repeated():
        log.info("Job %s finished earlier, and is skipped.", hydra.job.num)
        return record.result
    with record:
        check_job(name, config, str(hydra.job.config_name), hydra.overrides.task)
        with job_threads(config):
            record.begin()
            take_a_gpu(config)
            record.result = command.run(config, output)
    return record.result


def _job(name: str, config: DictConfig) -> float | None:
    """Run one job, alone or in a sweep, where it may be in a separate process.

    Returns the validation error, if there is one, for the sweeper to minimise.
    """

    def show(message: Any, *_: Any, **__: Any) -> None:
        log.warning("%s", message)

    # Paths are relative to the user's working directory, even under hydra.job.chdir.
    hydra = HydraConfig.get()
    with warnings.catch_warnings(), contextlib.chdir(hydra.runtime.cwd if hydra.job.chdir else "."):
        warnings.showwarning = show
        try:
            return _run(name, config, Path(hydra.runtime.output_dir))
        except Exception as error:
            if hydra.mode != RunMode.MULTIRUN:
                raise PropagatedError(error) from None
            # Hydra finishes a sweep and then raises only its first failure. A user error is
            # re-raised as plain text, since it may have to be pickled between processes.
            message = explain(error, name)
            log.error("This job failed: %s", message or repr(error))
            if message is None:
                raise
            raise InputError(message) from error


@contextlib.contextmanager
def _silent_unless_main_rank() -> Iterator[None]:
    """Under ``torchrun``, only rank 0 prints, logs or creates a run directory."""
    if "LOCAL_RANK" not in os.environ or os.environ.get("RANK", "0") == "0":
        yield
        return
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()):
        keys = ("hydra.run.dir", "hydra.sweep.dir")
        rest = [x for x in sys.argv[1:] if x.partition("=")[0] not in keys]
        sys.argv[1:] = [*(f"{key}='{scratch}'" for key in keys), *rest]
        logging.disable(logging.WARNING)
        yield


@contextlib.contextmanager
def _hydra_adapted(name: str) -> Iterator[None]:
    """Patch Hydra where it has no hook. The training commands use ``RecipeLoader``. A single run
    does not overwrite an earlier run's records. And Hydra does not print a sweep job's failure,
    which the job has already logged."""
    original, loader = vars(JobReturn)["return_value"], internals.ConfigLoaderImpl
    run_job = internals.run_job

    def run_keeping_records(*, config: DictConfig, **options: Any) -> JobReturn:
        folder = Path(str(config.hydra.run.dir))
        if config.hydra.output_subdir == ".hydra" and is_guest(name, folder):
            with read_write(config.hydra):
                config.hydra.output_subdir = f".hydra-{name}"
        with unchanged_if_refused(name, folder.absolute()), naming(folder / ".hydra"):
            return run_job(config=config, **options)

    def silent_result(job: JobReturn) -> Any:
        with contextlib.redirect_stderr(io.StringIO()):
            return original.fget(job)

    with (
        patch.object(JobReturn, "return_value", original.getter(silent_result)),
        patch.object(internals, "ConfigLoaderImpl", RecipeLoader if name in TRAINING else loader),
        patch.object(internals, "run_job", run_job if name == "doctor" else run_keeping_records),
        # From Python 3.14, argparse refuses a help text that is not a string, as one of Hydra's is.
        patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True),
    ):
        yield


def _for_hydra(name: str, arguments: list[str]) -> list[str]:
    options, flags, overrides = split_flags(arguments)
    overrides = readable_overrides(overrides, sweeps=options.multirun)
    where = options.config_path or options.config_dir
    if not where or not (folder := Path(where).expanduser()).is_dir():
        return overrides + flags
    saved = saved_overrides(name, folder, options.config_name or name, overrides)
    if saved is not None:
        built_in = ["--config-path=pkg://hmmtorch.conf", f"--config-name={name}"]
        return saved + overrides + flags + built_in
    return overrides + flags + [f"--config-path={folder.absolute()}"] * bool(options.config_path)


def launch(name: str, overrides: list[str]) -> None:
    """Run the command ``name`` under the configuration ``conf/NAME.yaml``."""
    OmegaConf.register_new_resolver("groups", describe_groups, replace=True)
    job = functools.update_wrapper(functools.partial(_job, name), _job)
    with (
        patch.object(sys, "argv", [f"hmmtorch {name}", *overrides]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),  # Hydra then raises, and prints no traceback.
        _hydra_adapted(name),
    ):
        sys.argv[1:] = _for_hydra(name, overrides)
        try:
            with _silent_unless_main_rank():
                hydra.main("pkg://hmmtorch.conf", name, version_base="1.3")(job)()
        except PropagatedError as wrapper:
            raise wrapper.error from wrapper.error.__cause__
