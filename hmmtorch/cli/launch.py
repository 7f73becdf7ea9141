"""Run a command under Hydra."""

import contextlib
import functools
import importlib
import io
import logging
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
from hydra._internal import hydra as internals
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobReturn
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from hmmtorch.cli.composing import RecipeLoader
from hmmtorch.cli.mistakes import PropagatedError, explain
from hmmtorch.cli.options import describe_groups
from hmmtorch.cli.preflight import TRAINING, check_job
from hmmtorch.cli.record import Record
from hmmtorch.cli.sweeps import job_threads
from hmmtorch.errors import InputError

log = logging.getLogger(__name__)


_PATH_KEYS = {
    "checkpoint",
    "input",
    "init",
    "cache",
    "data.root",
    "data.train",
    "data.test",
    "data.segments",
    "data.phones",
    "data.lexicon",
    "data.language_model",
    "language_model",
    "plugins",
    "hydra.run.dir",
    "hydra.sweep.dir",
}


def _quoted(argument: str) -> str:
    """Quote a value that Hydra would reject or, in a path, would read as a number or a sweep.

    Hydra's grammar allows no brackets or non-Latin letters outside quotes, and the shell strips
    the quotes that a user types. After ``=`` it may also leave a ``~`` as it is.
    """
    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-") or not value:
        return argument
    is_path = key.lstrip("+") in _PATH_KEYS
    if value[0] in "'\"":
        return f"{key}={value[0]}{os.path.expanduser(value[1:]) if is_path else value[1:]}"  # noqa: PTH111
    sweeps = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(sys.argv))
    sweeps = sweeps and not key.startswith("hydra.") if is_path else sweeps
    with contextlib.suppress(HydraException):
        parsed = OverridesParser.create().parse_override(argument)
        misread = isinstance(parsed.value(), int | float) or (
            parsed.is_sweep_override() and not sweeps
        )
        if not (is_path and (misread or "~" in value)):
            return argument
    parts = value.split(",") if sweeps else [value]
    parts = [os.path.expanduser(x) if is_path else x for x in parts]  # noqa: PTH111
    escaped = (re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + "\\'" * len(m[2]), p) for p in parts)
    return f"{key}=" + ",".join(f"'{part}'" for part in escaped)


def _run(name: str, config: DictConfig, output: Path) -> float | None:
    command = importlib.import_module(f"hmmtorch.cli.commands.{name}")
    if name == "doctor":  # It has no run directory, and must run on a broken installation.
        return command.run(config, output)
    with Record(name, config, output) as record:
        hydra = HydraConfig.get()
        check_job(name, config, str(hydra.job.config_name), hydra.overrides.task)
        with job_threads(config):
            record.begin()
            return command.run(config, output)


def _job(name: str, config: DictConfig) -> float | None:
    """Run one job, alone or in a sweep, where it may be in a separate process.

    Returns the validation error, if there is one, for the sweeper to minimise.
    """

    def show(message: Any, *_: Any, **__: Any) -> None:
        log.warning("%s", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            return _run(name, config, Path(HydraConfig.get().runtime.output_dir))
        except Exception as error:
            if HydraConfig.get().mode != RunMode.MULTIRUN:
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
        flags = [argument for argument in sys.argv[1:] if argument in ("-m", "--multirun")]
        rest = [a for a in sys.argv[1:] if a not in flags and a.partition("=")[0] not in keys]
        sys.argv[1:] = [*flags, *rest, *(f"{key}='{scratch}'" for key in keys)]
        logging.disable(logging.WARNING)
        yield


@contextlib.contextmanager
def _hydra_adapted(name: str) -> Iterator[None]:
    """Two changes for which Hydra has no hook. The commands that train get their own loader. And a
    sweep's job has logged its failure, so Hydra need not, when it takes the job's result."""
    original, loader = vars(JobReturn)["return_value"], internals.ConfigLoaderImpl

    def quietly(job: JobReturn) -> Any:
        with contextlib.redirect_stderr(io.StringIO()):
            return original.fget(job)

    JobReturn.return_value = original.getter(quietly)  # type: ignore[method-assign]
    vars(internals)["ConfigLoaderImpl"] = RecipeLoader if name in TRAINING else loader
    try:
        yield
    finally:
        JobReturn.return_value, vars(internals)["ConfigLoaderImpl"] = original, loader  # type: ignore[method-assign]


def _normalize_overrides(overrides: list[str]) -> list[str]:
    """Quote values for Hydra, and treat ``hydra.run.dir`` as ``hydra.sweep.dir`` in a sweep."""
    keys = [argument.partition("=")[0] for argument in overrides]
    for key in {"hydra.launcher", "hydra.sweeper"}.intersection(keys):
        raise InputError(f"there is no setting {key}. Did you mean {key.replace('.', '/')}?")
    if {"-m", "--multirun"}.intersection(keys) and "hydra.sweep.dir" not in keys:
        overrides = [re.sub(r"^hydra\.run\.dir=", "hydra.sweep.dir=", x) for x in overrides]
    return list(map(_quoted, overrides))


def launch(name: str, overrides: list[str]) -> None:
    """Run the command ``name`` under the configuration ``conf/NAME.yaml``."""
    arguments, environment = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [f"hmmtorch {name}", *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and does not print a traceback.
    OmegaConf.register_new_resolver("groups", describe_groups, replace=True)
    try:
        sys.argv[1:] = _normalize_overrides(overrides)
        job = functools.update_wrapper(functools.partial(_job, name), _job)
        with _silent_unless_main_rank(), _hydra_adapted(name):
            hydra.main("pkg://hmmtorch.conf", name, version_base="1.3")(job)()
    except PropagatedError as wrapper:
        raise wrapper.error from wrapper.error.__cause__
    finally:
        sys.argv = arguments
        del os.environ["HYDRA_FULL_ERROR"]
        if environment is not None:
            os.environ["HYDRA_FULL_ERROR"] = environment
