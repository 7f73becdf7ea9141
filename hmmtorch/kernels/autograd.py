"""Giving an operator its hand-written gradient, for autograd and for ``torch.func``."""

from collections.abc import Callable
from typing import Any

import torch
from torch.autograd.function import once_differentiable

from hmmtorch.devices import is_at_hand, is_transformed

_IMPLEMENTATIONS: dict[str, Callable[..., Any]] = {}


def implement(name: str, function: Callable[..., Any]) -> None:
    """Make ``function`` the operator ``hmmtorch::name`` on every device."""
    _IMPLEMENTATIONS[name] = function
    torch.library.impl(f"hmmtorch::{name}", "default", function)


def undispatched(name: str) -> Callable[..., Any]:
    """The operator, but past torch's dispatcher where that would only cost a small job its time."""
    operator = getattr(torch.ops.hmmtorch, name).default

    def call(*inputs: Any) -> Any:
        direct = not torch.is_grad_enabled() and is_at_hand(inputs[0]) and name in _IMPLEMENTATIONS
        return (_IMPLEMENTATIONS[name] if direct else operator)(*inputs)

    return call


def differentiable(name: str, save: Callable[..., None], gradients: Callable[..., Any]) -> Any:
    """Register the gradient of ``hmmtorch::name``, and return what to call the operator by.

    ``torch.func`` refuses a registered gradient, so under it an ``autograd.Function`` stands in.
    """
    operator, plain = getattr(torch.ops.hmmtorch, name).default, undispatched(name)
    torch.library.register_autograd(f"hmmtorch::{name}", gradients, setup_context=save)

    class Transformable(torch.autograd.Function):
        generate_vmap_rule = True
        setup_context = staticmethod(save)
        backward: Any = staticmethod(once_differentiable(gradients))

        @staticmethod
        def forward(*inputs: Any) -> Any:
            return operator(*inputs)

    def call(*inputs: Any) -> Any:
        return (Transformable.apply if is_transformed() else plain)(*inputs)

    return call
