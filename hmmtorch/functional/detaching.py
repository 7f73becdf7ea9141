"""A tensor subclass for differentiable results, to be plotted or stored without ``detach``."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import get_default_nowrap_functions
from torch.utils._pytree import tree_map_only

from hmmtorch.devices import is_transformed


def _plain(tensor: Tensor) -> Tensor:
    with torch._C.DisableTorchFunctionSubclass():
        return Tensor.detach(tensor)


def _detached(name: str) -> Any:
    return lambda self, *args, **kwargs: getattr(_plain(self), name)(*args, **kwargs)


class SelfDetaching(Tensor):
    """A tensor that requires a gradient, yet can be converted, copied or pickled, as can whatever
    is computed from it."""

    numpy, __array__, __dlpack__ = map(_detached, ("numpy", "__array__", "__dlpack__"))
    __float__, __format__, __repr__ = map(_detached, ("__float__", "__format__", "__repr__"))
    __deepcopy__, __reduce_ex__ = map(_detached, ("__deepcopy__", "__reduce_ex__"))
    tolist = _detached("tolist")

    def __iter__(self) -> Iterator[Tensor]:
        return (self[index] for index in range(len(self)))  # These can be changed in place.

    def detach(self) -> Tensor:
        return _plain(self).as_subclass(SelfDetaching)  # nn.Parameter needs the type kept.

    @classmethod
    def __torch_dispatch__(cls, func: Any, _: Any, args: Any, kwargs: Any = None) -> Any:  # type: ignore[override]
        """``torch.as_tensor`` converts a dtype with no call of ``__torch_function__``."""
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **kwargs or {})
            converted = func is torch.ops.aten._to_copy.default and torch.is_grad_enabled()
            return Tensor._make_subclass(cls, result) if converted else result

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            if kwargs and kwargs.get("out") is not None:  # Autograd takes no out=.
                return func(*tree_map_only(SelfDetaching, _plain, args), **kwargs)
            targets = [x for x in args[:1] if type(x) is Tensor and not x.requires_grad]
            result = func(*args, **kwargs or {})
            for written in (y for x in targets if x.requires_grad for y in (x, x._base)):
                if type(written) is Tensor:
                    written.__class__ = cls
            if func in get_default_nowrap_functions():
                return result
            return tree_map_only(Tensor, self_detaching, result)


def self_detaching(tensor: Tensor) -> Tensor:
    traced = torch.compiler.is_compiling() or is_transformed()
    if traced or type(tensor) is not Tensor or not tensor.requires_grad:
        return tensor
    return tensor.as_subclass(SelfDetaching)
