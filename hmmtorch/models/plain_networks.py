"""Networks that are not components: sharing one, recording it, and finding it again.

A checkpoint has such a network's weights, but no code. So its loader must supply an instance, or
name the modules in which to look for one.
"""

import copy
import functools
import inspect
import zlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import nn

from hmmtorch.emissions.calling import unwrapped
from hmmtorch.errors import InputError

_MADE_FROM = "_constructor_arguments"  # An attribute of the networks that are made here.


def _twin(module: Any) -> Any:
    if module is None or isinstance(module, torch.jit.ScriptModule):  # Its mode is kept in C++.
        return copy.deepcopy(module)
    twin = object.__new__(type(module))
    vars(twin).update(vars(module), _modules={x: _twin(y) for x, y in module._modules.items()})
    return twin


def evaluating_twin(network: nn.Module) -> nn.Module:
    """A copy of ``network`` in eval mode, whatever the original's mode. Each layer shares its
    parameter and buffer dicts with the original, so the two stay equal even if one is moved."""
    return _twin(unwrapped(network)).eval()


def _digest(network: nn.Module) -> int:
    """A checksum of the layers and their scalar settings, some of which ``repr`` leaves out."""
    settings = [
        (name, value)
        for layer in network.modules()
        for name, value in sorted(vars(layer).items())
        if isinstance(value, str | int | float) and name != "training" and name[0] != "_"
    ]
    return zlib.crc32(repr((network, settings)).encode())


def make(maker: Callable[..., nn.Module], n_features: int, n_outputs: int) -> nn.Module:
    """Call ``maker`` with ``n_outputs=`` and, if it takes that, ``n_features=``.

    A partial function's keywords that are None are left to their defaults, so that a configuration
    can list the default network's settings and still name another class.
    """
    given = {x: y for x, y in getattr(maker, "keywords", {}).items() if y is not None}
    if isinstance(maker, functools.partial):
        maker = functools.partial(maker.func, *maker.args)
    signature, given["n_outputs"] = inspect.signature(maker), n_outputs
    if "n_features" in signature.parameters:
        given["n_features"] = n_features
    try:
        signature.bind(**given)
    except TypeError as error:
        arguments = ", ".join(f"{name}=" for name in given)
        raise InputError(
            f"The network cannot be made from {arguments}: {error}. Add any setting that it "
            "needs, and set any that it does not take to null."
        ) from None
    if not isinstance(network := maker(**given), nn.Module):
        raise InputError(f"The network must be a torch module, not {network!r:.80}.")
    vars(network)[_MADE_FROM] = given
    return network


def record(network: nn.Module) -> list[Any]:
    """What a checkpoint records of ``network``: class name, scalar arguments and checksum."""
    given, names = vars(network).get(_MADE_FROM, {}), inspect.signature(type(network)).parameters
    kept = ((x, given.get(x, getattr(network, x, None))) for x in names)
    arguments = [pair for pair in kept if isinstance(pair[1], str | int | float)]
    return [type(network).__name__, arguments, _digest(network)]


def find(recorded: Sequence[Any], n_outputs: int, plugins: Sequence[ModuleType]) -> nn.Module:
    """An instance of the ``recorded`` class that ``plugins`` hold, or else a new one."""
    name, arguments, digest = recorded
    values = [value for plugin in plugins for value in vars(plugin).values()]
    found = [x for x in values if isinstance(x, nn.Module) and type(x).__name__ == name]
    if found:
        return max(found, key=lambda x: _digest(x) == digest)
    for kind in (x for x in values if isinstance(x, type) and issubclass(x, nn.Module)):
        if kind.__name__ != name:
            continue
        parameters, given = inspect.signature(kind).parameters, dict(arguments)
        named = (x for x in parameters.values() if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD))
        needed = [x.name for x in named if x.default is x.empty or x.name == "n_outputs"]
        missing = [x for x in needed if x not in given]
        if len(missing) < 2:
            network = kind(**given, **dict.fromkeys(missing, n_outputs))
            vars(network)[_MADE_FROM] = given
            if _digest(network) == digest:
                return network
    if plugins:
        raise InputError(
            f"its network is a {name}, whose constructor's arguments were not saved. End the "
            f"plugins= file with network = {name}(...), as in training, with {n_outputs} outputs."
        )
    raise InputError(
        f"its network is a {name}, whose code is not saved. Pass one with {n_outputs} outputs "
        "as network= or, on the command line, name the file that defines it as plugins=FILE.py."
    )
