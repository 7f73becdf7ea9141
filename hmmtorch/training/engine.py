"""Gradient steps, their metrics and weight averaging, for the discriminative and hybrid loops."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from hmmtorch.batching.halving import with_halving
from hmmtorch.devices import widest_dtype
from hmmtorch.distributed import ProcessGroup

B = TypeVar("B")


class Metrics(NamedTuple):
    """The mean loss of the sequences that were not skipped, and the error rate of them all."""

    loss: float
    error_rate: float
    n_skipped: int

    @staticmethod
    def zeros(device: torch.device) -> Tensor:
        """Sums of the loss, the errors, and the weight and the number of skipped sequences."""
        return torch.zeros(4, dtype=widest_dtype(device), device=device)

    @classmethod
    def of(cls, sums: Tensor, weight: float) -> "Metrics":
        """Average ``sums``, laid out as :meth:`zeros`, over sequences of total ``weight``."""
        loss, errors, skipped, n_skipped = sums.tolist()
        counted = weight - skipped
        return cls(loss / counted if counted > 0 else loss, errors / weight, round(n_skipped))


class Measured(NamedTuple):
    """A batch's ``losses`` ``(B,)``, the weight of each in the step, and its sums for metrics."""

    losses: Tensor
    weights: Tensor
    sums: Tensor


@torch.no_grad()
def move_towards(tensors: Sequence[Tensor], goals: Sequence[Tensor], fraction: float = 1.0) -> None:
    torch._foreach_lerp_(list(tensors), list(goals), fraction)


class WeightAverage:
    """The mean of ``tensors`` over the times that :meth:`add` was called."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._tensors, self._count = list(tensors), 0
        self._means = [torch.zeros_like(tensor) for tensor in self._tensors]

    def add(self) -> None:
        self._count += 1
        move_towards(self._means, self._tensors, 1 / self._count)

    def apply(self) -> None:
        if self._count:
            move_towards(self._tensors, self._means)

    def state(self) -> dict[str, Any]:
        return {"means": self._means, "count": self._count}

    def restore(self, state: dict[str, Any]) -> None:
        self._count = state["count"]
        self._means = [x.to(y) for x, y in zip(state["means"], self._tensors, strict=True)]


class StepEngine:
    """Steps ``optimizers`` without waiting for the device. Clips gradients to any ``max_norm``.

    Attributes:
        sums: The sum of every process's ``Measured.sums`` since :meth:`take_sums`.
    """

    def __init__(self, optimizers: Sequence[Optimizer], max_norm: float | None = None) -> None:
        self._optimizers, self._max_norm = optimizers, max_norm
        self._groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        self._rates: list[Any] = [group.get("lr") for group in self._groups]
        self.parameters: list[Tensor] = [x for group in self._groups for x in group["params"]]
        self.sums = Metrics.zeros(self.parameters[0].device)

    def scale_rates(self, factor: float) -> None:
        """Set each learning rate to ``factor`` times the one that its optimiser was made with."""
        for group, rate in zip(self._groups, self._rates, strict=True):
            group["lr"] = factor * rate

    @torch.enable_grad()
    def step(
        self, batches: Iterable[B], measure: Callable[[B], Measured], process_group: ProcessGroup
    ) -> None:
        """One step, of which ``batches`` are this process's shard. The processes' gradients are
        summed, so ``measure`` must weight each loss by its share of the whole step."""

        def gradients(parts: list[B]) -> Tensor:
            for parameter in self.parameters:
                parameter.grad = None
            total = torch.zeros_like(self.sums)
            for losses, weights, sums in map(measure, parts):
                if losses.requires_grad:
                    losses.backward(weights)
                total += sums
            return total

        total = with_halving(gradients, list(batches))
        if process_group.size > 1:
            for parameter in self.parameters:
                if parameter.grad is None:
                    parameter.grad = torch.zeros_like(parameter)
            process_group.all_reduce(x.grad for x in self.parameters if x.grad is not None)
            process_group.all_reduce([total])
        self.sums += total
        if self._max_norm and (grads := [x.grad for x in self.parameters if x.grad is not None]):
            norm = torch.stack(torch._foreach_norm(grads)).norm()
            torch._foreach_mul_(grads, (self._max_norm / (norm + 1e-6)).clamp(max=1))
        for optimizer in self._optimizers:
            optimizer.step()

    def take_sums(self) -> Tensor:
        sums, self.sums = self.sums, torch.zeros_like(self.sums)
        return sums

    def state(self) -> dict[str, Any]:
        return {"optimizers": [x.state_dict() for x in self._optimizers], "sums": self.sums}

    def restore(self, state: dict[str, Any]) -> None:
        for optimizer, own in zip(self._optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(own)
        self._groups = [group for optimizer in self._optimizers for group in optimizer.param_groups]
        self.sums = state["sums"].to(self.sums)
