"""Import the user's ``plugins``, so that their classes can be built and loaded."""

import importlib
import importlib.util
import sys
from types import ModuleType
from typing import Any

from hmmtorch.data.locations import user_path
from hmmtorch.errors import InputError


def _import_file(name: str) -> ModuleType:
    path = user_path(name).resolve()
    if not path.is_file():
        raise InputError(f"plugins lists {name}, but there is no such file.")
    if (known := sys.modules.get(path.stem)) is not None:
        if getattr(known, "__file__", None) != str(path):
            raise InputError(
                f"Rename the plugin {name}: a module named {path.stem} is already imported."
            )
        return known
    spec = importlib.util.spec_from_file_location(path.stem, path)
    if spec is None or spec.loader is None:
        raise InputError(f"plugins lists {name}, which Python cannot import.")
    sys.modules[path.stem] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[path.stem]
        raise
    return module


def _import_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (ModuleNotFoundError, TypeError) as error:
        message = f"plugins must list .py files or importable modules, but got {name}: {error}."
        raise InputError(message) from error


def import_plugins(names: Any) -> list[ModuleType]:
    """Import modules or .py files. ``dir/mine.py`` becomes module ``mine`` for ``_target_``."""
    listed = map(str, names if hasattr(names, "append") else [names] if names else [])
    return [_import_file(x) if x.endswith(".py") else _import_module(x) for x in listed]
