"""Muon: momentum whose matrices are orthogonalised (Jordan and others, 2024).

torch's own always works in bfloat16, which most CPUs must emulate, and on one matrix at a time.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

_MOMENTUM = 0.9
_QUINTIC, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5
_ADAM_RMS = 0.2  # An update's size, so that Muon and Adam can share a rate (Liu and others, 2025).
_SMALLEST_SIDE = 16


def orthogonalized(matrices: Tensor) -> Tensor:
    """``(N, rows, columns)``, with singular values moved to about 1 by Newton-Schulz iterations."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalized(matrices.mT.contiguous()).mT
    a, b, c = _QUINTIC
    x = matrices / torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True).clamp(min=1e-20)
    for _ in range(_ITERATIONS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon(Optimizer):
    """For weights with two or more dimensions. Those of one shape are updated together."""

    def __init__(self, weights: list[Tensor], lr: float, weight_decay: float) -> None:
        by_shape = defaultdict(list)
        for weight in weights:
            by_shape[weight.shape].append(weight)
        groups = [{"params": group} for group in by_shape.values()]
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            weights, state = group["params"], self.state[group["params"][0]]
            gradients = torch.stack([0 * x if x.grad is None else x.grad for x in weights])
            if not state:
                state["momentum"] = torch.zeros_like(gradients)
            momentum = state["momentum"].lerp_(gradients, 1 - _MOMENTUM)
            updates = orthogonalized(gradients.lerp_(momentum, _MOMENTUM).flatten(2))
            size = group["lr"] * _ADAM_RMS * max(updates.shape[1:]) ** 0.5
            torch._foreach_mul_(weights, 1 - group["lr"] * group["weight_decay"])
            torch._foreach_add_(weights, updates.reshape(gradients.shape).unbind(), alpha=-size)


def optimizers_for(
    network: nn.Module, n_outputs: int, lr: float, weight_decay: float
) -> list[Optimizer]:
    """Muon for the hidden layers' matrices, and AdamW for the output layer and the small parts."""
    matrices, others = list[Tensor](), list[Tensor]()
    for weight in (x for x in network.parameters() if x.requires_grad):
        hidden = weight.ndim > 1 and len(weight) != n_outputs
        is_large = hidden and min(weight.flatten(1).shape) >= _SMALLEST_SIDE
        (matrices if is_large else others).append(weight)
    optimizers: list[Optimizer] = [Muon(matrices, lr, weight_decay)] if matrices else []
    if others:
        fused = others[0].device.type in ("cpu", "cuda")
        optimizers.append(torch.optim.AdamW(others, lr, (0.9, 0.98), fused=fused))
    return optimizers
