"""Handing a command to Hydra, and reading the errors that come back."""

import contextlib
import functools
import io
import logging
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hmmtorch.errors import InputError

log = logging.getLogger(__name__)

Command = Callable[[DictConfig, Path], None]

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
}

_NEEDS = {
    "data.root": " without data=folder, or another option that has it",
    "data.train": " without data=manifest or data=kaldi",
    "data.download": " without data=fsdd",
    **dict.fromkeys(
        ("model.lm_", "model.context", "model.silence_prob", "model.insertion_penalty"),
        " without experiment=continuous",
    ),
    "train.gradient": " without train=mmi, or another option that has it",
    "durations.": " without a durations= option that has it",
    "rejection.": " without a rejection= option that has it",
}


def _quoted(argument: str) -> str:
    """Quote a value that Hydra would refuse or, in a path, would read as a number.

    Its grammar has no brackets or non-Latin letters outside quotes, and the shell eats the
    quotes that a user types.
    """
    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-") or not value or value[0] in "'\"":
        return argument
    try:
        parsed = OverridesParser.create().parse_override(argument).value()
        if key not in _PATH_KEYS or not isinstance(parsed, int | float):
            return argument
    except HydraException:
        pass
    parts = value.split(",") if {"-m", "--multirun"} & set(sys.argv) else [value]
    escaped = (re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + "\\'" * len(m[2]), p) for p in parts)
    return f"{key}=" + ",".join(f"'{part}'" for part in escaped)


def _job(command: Command, config: DictConfig) -> None:
    """One run, or one job of a sweep, which may be in a process of its own."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"Add {' and '.join(f'{key}=...' for key in missing)} to the command.")

    def show(message: Any, *_: Any, **__: Any) -> None:
        log.warning("%s", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            command(config, Path(HydraConfig.get().runtime.output_dir))
        except Exception as error:
            # Hydra finishes a sweep and then raises only its first failure.
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                log.error(
                    "This job failed: %s", explain(error, HydraConfig.get().job.name) or repr(error)
                )
            raise


@contextlib.contextmanager
def _silent_unless_first() -> Iterator[None]:
    """Under ``torchrun``, only the first process prints, logs or leaves a run directory."""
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


def launch(name: str, command: Command, overrides: list[str]) -> None:
    """Run ``command`` under the configuration ``conf/NAME.yaml``."""
    arguments, environment = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [f"hmmtorch {name}", *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and does not print a traceback.
    try:
        sys.argv[1:] = map(_quoted, overrides)
        job = functools.update_wrapper(functools.partial(_job, command), command)
        with _silent_unless_first():
            hydra.main("pkg://hmmtorch.conf", name, version_base="1.3")(job)()
    finally:
        sys.argv = arguments
        del os.environ["HYDRA_FULL_ERROR"]
        if environment is not None:
            os.environ["HYDRA_FULL_ERROR"] = environment


def explain(error: BaseException, command: str) -> str | None:
    """The message for a user's mistake, or None if this is a fault in hmmtorch."""
    if isinstance(error, InstantiationException) and error.__cause__:
        return explain(error.__cause__, command) or str(error)
    if isinstance(error, InputError | OSError):
        return str(error)
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return None
    text = str(error).split("Config search path")[0].strip()
    if unknown := re.match(r"Could not override '(.+?)'\.\s+To append", text):
        hint = next((hint for key, hint in _NEEDS.items() if unknown[1].startswith(key)), "")
        return f"there is no setting {unknown[1]}{hint}. `hmmtorch {command} --help` lists them."
    return text or str(error.__cause__)
