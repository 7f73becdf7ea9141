"""Modules that can describe themselves in JSON, for checkpoints and cache keys."""

import inspect
from typing import Any

from torch import nn

from hmmtorch.errors import InputError

_TYPES: dict[str, type["Component"]] = {}


class Component(nn.Module):
    """A module that its class and :meth:`settings` are enough to build again."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _TYPES[_type_name(cls)] = cls

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments. By default, the attributes of the same names."""
        return {name: getattr(self, name) for name in constructor_arguments(type(self))}

    def extra_repr(self) -> str:
        plain = (item for item in self.settings().items() if not isinstance(item[1], nn.Module))
        return ", ".join(f"{name}={value!r}" for name, value in plain)


def constructor_arguments(cls: type) -> list[str]:
    """The names that a class takes, with those that its ``*args`` pass on to its parent."""
    parameters = inspect.signature(cls).parameters.values()
    own = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    parent = cls.__mro__[1]
    if issubclass(parent, Component) and any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return [*constructor_arguments(parent), *own]
    return own


def _type_name(cls: type) -> str:
    """A class's name in files. It has no module path, so a class can move."""
    built_in = cls.__module__.startswith("hmmtorch.")
    return cls.__name__ if built_in else f"user.{cls.__name__}"


def describe(value: Any) -> Any:
    """A component, and the components in its settings, as plain JSON values."""
    if isinstance(value, Component):
        settings = {name: describe(part) for name, part in value.settings().items()}
        return {"type": _type_name(type(value)), "settings": settings}
    if isinstance(value, list | tuple | nn.ModuleList):
        return [describe(part) for part in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(
        f"A setting of type {type(value).__name__} cannot be saved. Use numbers, text, lists "
        "or modules that subclass hmmtorch.Component."
    )


def rebuild(description: Any) -> Any:
    """Undo :func:`describe`. Only classes that are already defined can be named."""
    if isinstance(description, list):
        return [rebuild(part) for part in description]
    if not isinstance(description, dict):
        return description
    if description["type"] not in _TYPES:
        raise InputError(
            f"it uses the class {description['type']!r}, which is not defined. Import the "
            "module that defines it before loading."
        )
    settings = {name: rebuild(part) for name, part in description["settings"].items()}
    return _TYPES[description["type"]](**settings)
