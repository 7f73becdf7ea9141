"""Giving an operator its hand-written gradient, for autograd and for ``torch.func``."""

from collections.abc import Callable
from typing import Any

import torch
from torch.autograd.function import once_differentiable


def differentiable(name: str, save: Callable[..., None], gradients: Callable[..., Any]) -> Any:
    """Register the gradient of ``hmmtorch::name``, and return what to call the operator by.

    ``torch.func`` refuses a registered gradient, so under it an ``autograd.Function`` stands in.
    """
    operator = getattr(torch.ops.hmmtorch, name).default
    torch.library.register_autograd(f"hmmtorch::{name}", gradients, setup_context=save)

    class Transformable(torch.autograd.Function):
        generate_vmap_rule = True
        setup_context = staticmethod(save)
        backward: Any = staticmethod(once_differentiable(gradients))

        @staticmethod
        def forward(*inputs: Any) -> Any:
            return operator(*inputs)

    def call(*inputs: Any) -> Any:
        return (Transformable.apply if is_transformed() else operator)(*inputs)

    return call


def is_transformed() -> bool:
    """Whether this is inside ``torch.func.grad`` or another such transform."""
    return torch._C._are_functorch_transforms_active()
