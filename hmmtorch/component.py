"""Modules that serialise their configuration as JSON, for checkpoints and cache keys."""

import inspect
import textwrap
from typing import Any, ClassVar

from torch import nn

from hmmtorch.errors import InputError

_LINE_LENGTH, _ITEMS_SHOWN = 72, 6
_TYPES: dict[str, type["Component"]] = {}
_HMMLEARN_NAMES = {
    "transmat_": "transition_probs",
    "startprob_": "start_probs",
    "means_": "emissions.means",
    "covars_": "emissions.covariances",
    "weights_": "emissions.weights",
    "emissionprob_": "emissions.probabilities",
    "lambdas_": "emissions.rates",
}


def refuse_hmmlearn_name(name: str) -> None:
    if name in _HMMLEARN_NAMES:
        raise AttributeError(f"{name} is hmmlearn's name. Use hmm.{_HMMLEARN_NAMES[name]}.")


class Component(nn.Module):
    """A module that can be rebuilt from its class and :meth:`settings`.

    Attributes:
        parameter_groups: Maps a parameter or submodule name to its ``fit(parameters=...)`` group.
            Unlisted submodules declare their own groups; any other parameter is in ``"other"``.
    """

    parameter_groups: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _TYPES[_type_name(cls)] = cls

    def __setattr__(self, name: str, value: Any) -> None:
        if type(self).__module__.startswith("hmmtorch."):  # A user's class may use any name.
            refuse_hmmlearn_name(name)
        is_property = isinstance(getattr(type(self), name, None), property)
        if is_property and isinstance(value, nn.Parameter):
            value = value.detach()  # torch would register it, and not call the setter.
        super().__setattr__(name, value)

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments. By default, the attributes of the same names."""
        return {name: getattr(self, name) for name in constructor_arguments(type(self))}

    def repr_settings(self) -> dict[str, Any]:
        """Internal: what ``repr`` shows: the ``n_*`` sizes, and settings not at their defaults."""
        defaults: dict[str, Any] = {}
        for cls in reversed(type(self).__mro__[: type(self).__mro__.index(Component)]):
            defaults |= {x.name: x.default for x in inspect.signature(cls).parameters.values()}
        return {
            name: value
            for name, value in self.settings().items()
            if name.startswith("n_") or _brief(value) != _brief(defaults.get(name, ...))
        }

    def __repr__(self) -> str:
        try:
            parts = [f"{name}={_brief(value)}" for name, value in self.repr_settings().items()]
        except AttributeError:  # A subclass need not keep its settings unless it is saved.
            return super().__repr__()
        line = ", ".join(parts)
        if len(line) > _LINE_LENGTH or "\n" in line:
            line = "\n" + textwrap.indent(",\n".join(parts), "    ") + ",\n"
        return f"{type(self).__name__}({line})"


def _brief(value: Any) -> str:
    if not isinstance(value, list | tuple | nn.ModuleList):
        return repr(value)
    shown = [_brief(part) for part in list(value)[:_ITEMS_SHOWN]]
    rest = [f"... {len(value) - len(shown)} more"] * (len(value) > len(shown))
    return f"[{', '.join(shown + rest)}]"


def constructor_arguments(cls: Any) -> list[str]:
    """A class's constructor argument names, including those that ``*args`` pass to its parent."""
    parameters = inspect.signature(cls).parameters.values()
    own = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    parent = cls.__mro__[1] if isinstance(cls, type) else object
    if issubclass(parent, Component) and any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return [*constructor_arguments(parent), *own]
    return own


def _type_name(cls: type) -> str:
    """A class's name in checkpoints. It omits the module path, so that a class can move."""
    built_in = cls.__module__.startswith("hmmtorch.")
    return cls.__name__ if built_in else f"user.{cls.__name__}"


def describe(value: Any) -> Any:
    """Serialise a component, and the components in its settings, to plain JSON values."""
    if isinstance(value, Component):
        settings = {name: describe(part) for name, part in value.settings().items()}
        return {"type": _type_name(type(value)), "settings": settings}
    if isinstance(value, list | tuple | nn.ModuleList):
        return [describe(part) for part in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(
        f"A setting of type {type(value).__name__} cannot be saved. Use numbers, strings, lists "
        "or modules that subclass hmmtorch.Component."
    )


def rebuild(description: Any) -> Any:
    """Invert :func:`describe`. It imports nothing, so every class must already be defined."""
    if isinstance(description, list):
        return [rebuild(part) for part in description]
    if not isinstance(description, dict):
        return description
    if description["type"] not in _TYPES:
        raise InputError(
            f"it uses the class {description['type']!r}, which is not defined. Import the "
            "module that defines it first or, on the command line, add plugins=FILE.py."
        )
    settings = {name: rebuild(part) for name, part in description["settings"].items()}
    return _TYPES[description["type"]](**settings)
