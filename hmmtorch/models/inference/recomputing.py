"""A differentiable result that keeps only its inputs, and is computed again for each gradient.

Posteriors are mostly kept as data. They must then hold no trellis, survive any number of backward
passes, and outlive the parameters that gave them.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import get_device_states, set_device_states

from hmmtorch.batching.batches import Batch
from hmmtorch.devices import is_transformed


def _twin(module: Any, alias: Callable[[Any], Any]) -> Any:
    """A shallow copy of ``module`` in its present mode, with an ``alias`` of each tensor."""
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    twin._modules = {x: y if y is None else _twin(y, alias) for x, y in module._modules.items()}
    twin._parameters = {x: alias(y) for x, y in module._parameters.items()}
    own = torch.clone if hasattr(module, "running_mean") else alias  # Training would update it.
    twin._buffers = {x: y if y is None else own(y) for x, y in module._buffers.items()}
    return twin


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, now: Any, again: Any, aliases: list[Tensor], *_: Tensor) -> Tensor:
        ctx.again, ctx.aliases, ctx.versions = again, aliases, [x._version for x in aliases]
        ctx.cpu_state, ctx.states = torch.get_rng_state(), get_device_states(*aliases)
        return now()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Any:
        if ctx.versions != [x._version for x in ctx.aliases]:  # The result is now just data.
            return (None,) * (3 + len(ctx.aliases))
        with torch.random.fork_rng(ctx.states[0]), torch.enable_grad():
            torch.set_rng_state(ctx.cpu_state)  # For any dropout.
            set_device_states(*ctx.states)
            result = ctx.again()
        if not result.requires_grad:
            return (None,) * (3 + len(ctx.aliases))
        return None, None, None, *torch.autograd.grad(result, ctx.aliases, grad, allow_unused=True)


def recomputed(function: Callable[[Any, Batch], Tensor], model: nn.Module, batch: Batch) -> Tensor:
    """``function(model, batch)``, as one node of the autograd graph where that is possible."""
    traced = torch.compiler.is_compiling() or is_transformed()
    if traced or not torch.is_grad_enabled() or any(map(_hides_tensors, model.modules())):
        return function(model, batch)
    aliases: dict[Tensor, Tensor] = {}

    def alias(value: Any) -> Any:
        if not getattr(value, "requires_grad", False):
            return value
        return aliases.setdefault(value, value.detach().requires_grad_())

    again = functools.partial(function, _twin(model, alias), Batch(*map(alias, batch)))
    now = functools.partial(function, model, batch)
    return _Recomputed.apply(now, again, [*aliases.values()], *aliases)


def _hides_tensors(module: nn.Module) -> bool:
    loose = any(isinstance(x, Tensor) and x.requires_grad for x in vars(module).values())
    return loose or isinstance(module, torch.jit.ScriptModule)
