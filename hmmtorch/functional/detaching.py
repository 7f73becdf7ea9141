"""Differentiable results that are mostly plotted or stored, and so need no ``detach`` for that."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import get_default_nowrap_functions
from torch.utils._pytree import tree_map_only

from hmmtorch.kernels.autograd import is_transformed


def _detached(name: str) -> Any:
    return lambda self, *args, **kwargs: getattr(self.detach(), name)(*args, **kwargs)


class SelfDetaching(Tensor):
    """A tensor that requires a gradient, yet can be converted, copied or pickled, as can whatever
    is computed from it."""

    numpy, __array__, __dlpack__ = map(_detached, ("numpy", "__array__", "__dlpack__"))
    __float__, __format__, __repr__ = map(_detached, ("__float__", "__format__", "__repr__"))
    __deepcopy__, __reduce_ex__ = map(_detached, ("__deepcopy__", "__reduce_ex__"))

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **kwargs or {})
            if func in get_default_nowrap_functions():
                return result
            return tree_map_only(Tensor, self_detaching, result)


def self_detaching(tensor: Tensor) -> Tensor:
    traced = torch.compiler.is_compiling() or is_transformed()
    if traced or type(tensor) is not Tensor or not tensor.requires_grad:
        return tensor
    return tensor.as_subclass(SelfDetaching)
