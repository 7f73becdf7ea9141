"""Networks that are not components: sharing one, recording it, and finding it again.

A checkpoint has such a network's weights, but no code. So its loader must supply an instance, or
name the modules in which to look for one.
"""

import copy
import inspect
import itertools
import zlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from torch import Tensor, nn

from hmmtorch.emissions.calling import unwrapped
from hmmtorch.errors import InputError


def evaluating_twin(network: nn.Module) -> nn.Module:
    """A copy of ``network`` in eval mode, with the very same tensors."""
    network = unwrapped(network)
    loose = (x for part in network.modules() for x in vars(part).values() if isinstance(x, Tensor))
    shared = itertools.chain(network.parameters(), network.buffers(), loose)
    return copy.deepcopy(network, {id(x): x for x in shared}).eval()


def _digest(network: nn.Module) -> int:
    return zlib.crc32(repr(network).encode())


def record(network: nn.Module) -> list[Any]:
    """Its class's name, those of its constructor's arguments that it keeps, and a digest."""
    kept = ((x, getattr(network, x, None)) for x in inspect.signature(type(network)).parameters)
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
            if _digest(network) == digest:
                return network
        raise InputError(
            f"it does not hold all the arguments of its {name}. Add a line to the plugin that "
            f"makes one, with {n_outputs} outputs: network = {name}(...)."
        )
    raise InputError(
        f"its network is a {name}, whose code it does not hold. Pass one with {n_outputs} outputs "
        "as network= or, on the command line, name the file that defines it as plugins=FILE.py."
    )
