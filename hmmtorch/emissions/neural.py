"""State scores from a neural network."""

from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.composite import Composite
from hmmtorch.errors import InputError, check_count


class Neural(Composite):
    """Log scores that any module computes. Discriminative training trains it, and EM does not.

    Args:
        network: From frames ``(B, T, D)`` to ``(B, T, n_outputs)``. If it has a
            ``fit(frames)``, ``hmmtorch.fit`` must first call that. Past a sequence's end, its
            last frame is repeated.
        n_outputs: Each state then scores by a linear function of those, which starts at 0. By
            default, the outputs are the scores themselves: each word's states in turn.
        base: Emissions that EM trains, and to whose scores the network's are added.
    """

    shared = ("parts", "network")

    def __init__(
        self,
        network: nn.Module,
        n_states: int,
        n_outputs: int | None = None,
        *,
        base: Emission | None = None,
    ) -> None:
        width = base.n_features if base else getattr(network, "n_features", None)
        super().__init__([base] if base else [], n_states, width)
        self.network: Any = network
        self._set_context(max, [network, *self.parts])
        self.n_outputs = n_outputs and check_count("n_outputs", n_outputs)
        self.head = nn.Parameter(torch.zeros(n_states, n_outputs + 1)) if n_outputs else None
        self.initialized = self.initialized or not (base or hasattr(network, "fit"))

    def settings(self) -> dict[str, Any]:
        own = {"network": self.network, "n_states": self.n_states, "n_outputs": self.n_outputs}
        return own | {"base": self.parts[0] if self.parts else None}

    def views(self, frames: Tensor) -> list[Tensor]:
        return [frames] * len(self.parts)

    def forward(self, frames: Tensor) -> Tensor:
        return super().forward(frames) + self._scores(frames)

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        base = super().score_own(frames, models)
        # While EM trains the base, the network has nothing to add. A GPU would stall to say so.
        if self.parts and self.head is not None and self.head.is_cpu and not self.head.any():
            return base
        scores = self._scores(frames).unflatten(-1, (self.n_models, self.n_states))
        return base + scores[torch.arange(len(models), device=models.device), :, models]

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        if hasattr(self.network, "fit"):
            self.network.fit(frames)
        if self.head is not None:
            self.head.zero_()
        super().reset(frames)

    def _scores(self, frames: Tensor) -> Tensor:
        outputs = self.network(frames.to(next(self.parameters(), frames).dtype))
        expected = *frames.shape[:2], self.n_outputs or self.total_states
        if outputs.shape != expected:
            raise InputError(f"The network gave the shape {tuple(outputs.shape)}, not {expected}.")
        if self.head is None:
            return outputs
        return nn.functional.linear(outputs, self.head[:, 1:], self.head[:, 0])
