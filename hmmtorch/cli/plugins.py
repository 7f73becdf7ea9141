"""Importing the files that a user names, so that their classes can be built and loaded."""

import importlib
import importlib.util
import sys
from typing import Any

from hmmtorch.data.locations import user_path
from hmmtorch.errors import InputError


def _import_file(name: str) -> None:
    path = user_path(name).resolve()
    if not path.is_file():
        raise InputError(f"There is no plugin file {name}.")
    if (known := sys.modules.get(path.stem)) is not None:
        if getattr(known, "__file__", None) != str(path):
            raise InputError(f"Rename {name}: another module is already called {path.stem}.")
        return
    spec: Any = importlib.util.spec_from_file_location(path.stem, path)
    sys.modules[path.stem] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[path.stem]
        raise


def import_plugins(names: Any) -> None:
    """A file becomes the module of its own stem, as ``_target_`` then names it."""
    for name in map(str, names if hasattr(names, "append") else [names] if names else []):
        if name.endswith(".py"):
            _import_file(name)
            continue
        try:
            importlib.import_module(name)
        except (ModuleNotFoundError, TypeError) as error:
            raise InputError(
                f"The plugin {name} is no .py file, or cannot be imported: {error}."
            ) from error
