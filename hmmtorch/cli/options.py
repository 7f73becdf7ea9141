"""List a command's config groups and keys, for --help and for suggestions in errors."""

import contextlib
import textwrap
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import OmegaConf


def groups_of(command: str) -> dict[str, list[str]]:
    """Each group in the command's defaults, and its built-in options."""
    root = resources.files("hmmtorch.conf")
    config: Any = OmegaConf.to_container(OmegaConf.create((root / f"{command}.yaml").read_text()))
    names = [name for entry in config["defaults"] if isinstance(entry, dict) for name in entry]
    return {
        name: sorted(x.name[:-5] for x in (root / name).iterdir() if x.name.endswith(".yaml"))
        for name in names
        if "/" not in name
    }


def describe_groups(command: str) -> str:
    """The "Groups" section of --help."""
    lines = (f"  {name + '=':<15}{', '.join(x)}" for name, x in groups_of(command).items())
    return "\n".join(textwrap.fill(line, 100, subsequent_indent=" " * 17) for line in lines)


def _paths(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else ():
        if not str(key).startswith("_"):
            yield f"{prefix}{key}"
            yield from _paths(value, f"{prefix}{key}.")


def keys_of(command: str, overrides: Sequence[str]) -> list[str]:
    """The valid keys under the options in ``overrides``. A swept group uses its first option."""
    groups = groups_of(command)
    chosen = [x.split(",")[0] for x in overrides if x.partition("=")[0] in groups]
    with contextlib.ExitStack() as stack:
        if not GlobalHydra.instance().is_initialized():
            stack.enter_context(initialize_config_module("hmmtorch.conf", version_base="1.3"))
        try:
            config = compose(command, chosen)
        except HydraException:  # The option may be in the user's --config-dir.
            config = compose(command)
    keys = _paths(OmegaConf.to_container(config))
    return [*dict.fromkeys([*groups, *keys]), "hydra.run.dir", "hydra.sweep.dir", "hydra/launcher"]
