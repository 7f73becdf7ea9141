"""Joining modules along the leading axis of their tensors, and taking them apart."""

import copy
from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

from torch import Tensor, nn

M = TypeVar("M", bound=nn.Module)


def tensors(module: nn.Module) -> dict[str, Tensor]:
    """A module's parameters and buffers, by name."""
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def is_among(name: str, names: Collection[str]) -> bool:
    """Whether the tensor ``name``, or its top-level submodule, is in ``names``."""
    return name in names or name.partition(".")[0] in names


def combine(
    modules: Sequence[M], join: Callable[[list[Tensor]], Tensor], *, skip: Collection[str] = ()
) -> M:
    """A copy of the first module, with each tensor not in ``skip`` joined across ``modules``."""
    result = copy.deepcopy(modules[0])
    states = [tensors(module) for module in modules]
    for name, tensor in tensors(result).items():
        if not is_among(name, skip):
            tensor.grad = None
            tensor.data = join([state[name].detach() for state in states]).clone()
    return result
