"""Running a saved configuration again: ``--config-path RUN/.hydra --config-name config``.

A saved configuration has no groups, which ``compare`` and the report need. So it becomes the
command line that gives it: the saved overrides, and one for each value that still differs.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.errors import HydraException
from omegaconf import OmegaConf
from yaml import YAMLError

from hmmtorch.cli.arguments import quoted
from hmmtorch.cli.sweeps import key_of
from hmmtorch.errors import InputError


def _read(path: Path, default: Any) -> Any:
    try:
        return OmegaConf.to_container(OmegaConf.load(path)) if path.is_file() else default
    except (YAMLError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{x}:{_literal(y)}" for x, y in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_literal, value))}]"
    return quoted(value) if isinstance(value, str) else "null" if value is None else repr(value)


def _changes(now: dict[str, Any], saved: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """Overrides that turn ``now`` into ``saved``. Unsaved keys stay, unless the class differs."""
    if now.get("_target_") != saved.get("_target_"):
        yield from (f"~{prefix}{key}" for key in now if key not in saved)
    for key, value in saved.items():
        if isinstance(value, dict) and isinstance(now.get(key), dict):
            yield from _changes(now[key], value, f"{prefix}{key}.")
        elif key not in now or now[key] != value:
            yield f"++{prefix}{key}={_literal(value)}"


def saved_overrides(command: str, folder: Path, name: str, typed: list[str]) -> list[str] | None:
    """The overrides that reproduce a saved configuration, except for the keys in ``typed``.
    None if ``folder/name.yaml`` is not a run's saved configuration."""
    saved = _read(folder / f"{name.removesuffix('.yaml')}.yaml", {"defaults": []})
    if not isinstance(saved, dict) or "defaults" in saved or "seed" not in saved:
        return None
    hydra = _read(folder / "hydra.yaml", {}).get("hydra", {})
    if (job := hydra.get("job", {}).get("name", command)) != command:
        raise InputError(f"{folder} has the settings of `{job}`, not of `{command}`.")
    overrides = _read(folder / "overrides.yaml", [])
    experiment = hydra.get("runtime", {}).get("choices", {}).get("experiment")
    if experiment and "experiment" not in map(key_of, overrides):
        overrides.append(f"experiment={experiment}")
    with initialize_config_module("hmmtorch.conf", version_base="1.3"):
        try:
            now: Any = OmegaConf.to_container(compose(command, overrides))
        except HydraException:  # The overrides name options in the user's own config folder.
            overrides, now = [], OmegaConf.to_container(compose(command))
    keys = {*map(key_of, typed)}
    changes = [x for x in _changes(now, saved) if key_of(x).partition(".")[0] not in keys]
    return [x for x in (*overrides, *changes) if key_of(x) not in keys]
