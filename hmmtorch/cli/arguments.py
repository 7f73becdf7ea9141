"""Preparing a command line for Hydra: splitting off its flags, and quoting its values."""

import contextlib
import os
import re
from argparse import Namespace
from typing import Any

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from hmmtorch.errors import InputError

INPUT_KEYS = (
    *("checkpoint", "checkpoints", "input", "init", "noise", "language_model", "plugins"),
    *(f"data.{x}" for x in ("root", "train", "test", "segments", "phones", "lexicon")),
    "data.language_model",
)
_OTHER_PATHS = "cache", "data.write_to", "features.encoder", "hydra.run.dir", "hydra.sweep.dir"
_NAMES = "train.name", "features.revision", "hydra.sweeper.study_name", "hydra.sweeper.storage"
_LISTS_OF_PATHS = "checkpoints", "plugins"
_RESCORED = "lm_weight", "insertion_penalty"


def quoted(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + "\\'" * len(m[2]), text) + "'"


def _parsed(argument: str) -> Any:
    with contextlib.suppress(HydraException):
        return OverridesParser.create().parse_override(argument)
    return None


def _as_text(part: str, key: str) -> str:
    """Quote a path or a name if Hydra would refuse it, or read it as anything but that text."""
    parsed = _parsed(f"key={part}")
    if parsed and part[:1] in "'\"":
        return part[:1] + os.path.expanduser(part[1:])  # noqa: PTH111
    plain = parsed and not parsed.is_sweep_override() and "~" not in part
    if plain and isinstance(parsed.value(), str | None):
        return part
    return quoted(part if key in _NAMES else os.path.expanduser(part))  # noqa: PTH111


def _readable(argument: str, *, sweeps: bool) -> str:
    """Quote an override's value if needed. Hydra allows no brackets or non-Latin letters outside
    quotes, and the shell strips the user's quotes. The shell may also leave ``=~`` unexpanded."""
    key, equals, value = argument.partition("=")
    if not equals or not value:
        return argument
    name, parsed = key.lstrip("+"), _parsed(argument)
    if name in _RESCORED and not sweeps and parsed and parsed.is_discrete_sweep():
        return f"{key}=[{','.join(parsed.sweep_string_iterator())}]"
    if name not in (*INPUT_KEYS, *_OTHER_PATHS, *_NAMES):
        parts = value.split(",") if sweeps else [value]
        return argument if parsed or value[0] in "'\"" else f"{key}={','.join(map(quoted, parts))}"
    if value[0] in "'\"":
        return f"{key}={value[0]}{os.path.expanduser(value[1:])}"  # noqa: PTH111
    if name in _LISTS_OF_PATHS and value[0] + value[-1] == "[]":
        if value == "[]" or (parsed and re.search("['\"]", value)):
            return argument
        lists = (re.split(" *, *", x.strip()) for x in value[1:-1].split("],["))
        return f"{key}=" + ",".join(f"[{','.join(_as_text(y, name) for y in x)}]" for x in lists)
    sweeps = sweeps and not name.startswith("hydra.")
    quotes_or_calls = parsed and parsed.is_sweep_override() and re.search("['\"(]", value)
    if parsed and sweeps and ("${" in value or quotes_or_calls):
        return argument
    parts = value.split(",") if sweeps else [value]
    return f"{key}=" + ",".join(_as_text(x, name) for x in parts)


def split_flags(arguments: list[str]) -> tuple[Namespace, list[str], list[str]]:
    """Return Hydra's parsed options, the flags and the overrides, which may be in any order."""
    options = get_args_parser().parse_intermixed_args(arguments)
    actions = "run", "multirun", "cfg", "info", "shell_completion"
    given = [f"--{x.replace('_', '-')}" for x in actions if getattr(options, x)]
    if given[1:] and not options.help:
        hint = " To see one job's settings, leave out -m and give each key one value."
        raise InputError(f"{given[0]} cannot go with {given[1]}.{hint * options.multirun}")
    if options.resolve and not (options.cfg or options.help):
        raise InputError("--resolve goes with --cfg job or --help.")
    flags = [x for x in arguments if x not in options.overrides]
    return options, flags, options.overrides


def readable_overrides(overrides: list[str], *, sweeps: bool) -> list[str]:
    """Quote values for Hydra, and treat ``hydra.run.dir`` as ``hydra.sweep.dir`` in a sweep."""
    keys = [argument.partition("=")[0] for argument in overrides]
    for key in {"hydra.launcher", "hydra.sweeper"}.intersection(keys):
        raise InputError(f"there is no setting {key}. Did you mean {key.replace('.', '/')}?")
    sweeps = sweeps or "hydra.mode=MULTIRUN" in overrides
    if sweeps and "hydra.sweep.dir" not in keys:
        overrides = [re.sub(r"^hydra\.run\.dir=", "hydra.sweep.dir=", x) for x in overrides]
    return [_readable(x, sweeps=sweeps) for x in overrides]
