"""State scores from a neural network."""

from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.devices import at_least_float32
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.calling import run_network
from hmmtorch.emissions.composite import Composite
from hmmtorch.errors import InputError, check_count


class Neural(Composite):
    """Log scores from any network. Discriminative training updates the network; EM does not.

    Args:
        network: A module from ``(B, T, D)`` to ``(B, T, n_outputs)``. If it has a ``fit(frames)``
            method, first run ``hmmtorch.fit``, which calls it. Padding repeats the last frame.
            ``forward`` may take ``lengths``, and may return a tuple that starts with the outputs.
        n_states: The number of states.
        n_outputs: If given, a zero-initialised linear layer maps that many outputs to the states.
            By default, the outputs are the state scores themselves, ordered by word.
        base: Emissions that EM trains. The network's scores are added to theirs.

    Example:
        >>> import torch, hmmtorch as ht
        >>> base = ht.GaussianMixture(5, n_features=13)
        >>> emissions = ht.Neural(ht.TDNN(13, 32), n_states=5, n_outputs=32, base=base)
        >>> emissions(torch.randn(2, 50, 13)).shape
        torch.Size([2, 50, 5])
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
        settings = {"network": self.network, "n_states": self.n_states, "n_outputs": self.n_outputs}
        return settings | {"base": self.parts[0] if self.parts else None}

    def views(self, frames: Tensor) -> list[Tensor]:
        return [frames] * len(self.parts)

    def forward(self, frames: Tensor) -> Tensor:
        return super().forward(frames) + self._scores(frames)

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        base = super().score_own(frames, models)
        # Skip the network while the head is zero, as in EM. On a GPU the check would force a sync.
        idle = self.head is not None and self.head.is_cpu and not self.head.any()
        if self.parts and idle and not torch.is_grad_enabled():
            return base
        scores = self._scores(frames).unflatten(-1, (self.n_models, self.n_states))
        return base + scores[torch.arange(len(models), device=models.device), :, models]

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        return self.parts[0].find_faults(frames) if self.parts else super().find_faults(frames)

    def preview(self, frames: Tensor) -> None:
        self._each("preview", frames)

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        if hasattr(self.network, "fit"):
            self.network.fit(frames)
        if self.head is not None:
            self.head.zero_()
        super().reset(frames)

    def _scores(self, frames: Tensor) -> Tensor:
        dtype = next(self.parameters(), frames).dtype
        outputs, _ = run_network(self.network, frames.to(dtype), self._lengths)
        expected = *frames.shape[:2], self.n_outputs or self.total_states
        if outputs.shape != expected:
            raise InputError(f"network must return shape {expected}, not {tuple(outputs.shape)}.")
        if self.head is None:
            return at_least_float32(outputs)
        head = at_least_float32(self.head)
        return nn.functional.linear(at_least_float32(outputs), head[:, 1:], head[:, 0])
