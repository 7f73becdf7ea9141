"""Emissions made of other emissions, each of which sees its own view of the frames."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_count, check_number


class Composite(Emission):
    """The weighted sum of its parts' log scores. Every part trains as it would alone."""

    shared: tuple[str, ...] = ("parts",)

    def __init__(self, parts: Sequence[Emission], n_states: int, n_features: int | None) -> None:
        super().__init__(n_states, n_features)
        if not all(isinstance(part, Emission) and part.total_states == n_states for part in parts):
            raise InputError(f"Each part must be an Emission with {n_states} states.")
        self.parts: Any = nn.ModuleList(parts)
        self.weights = [1.0] * len(parts)
        self.initialized = bool(parts) and all(part.initialized for part in parts)
        self._set_context(max, parts)

    def _set_context(self, join: Callable[[list[Any]], int], modules: Sequence[Any]) -> None:
        """A network that does not declare its context makes this one's unknown."""
        for side in ("left_context", "right_context"):
            own = [getattr(module, side, None) for module in modules]
            setattr(self, side, None if None in own else join([0, *own]))

    @abstractmethod
    def views(self, frames: Tensor) -> list[Tensor]:
        """What each part sees of frames ``(B, T, D)``."""

    def inner_emissions(self) -> dict[str, Emission]:
        return {f"part {index}": part for index, part in enumerate(self.parts)}

    def forward(self, frames: Tensor) -> Tensor:
        return self._sum(self._each("__call__", frames))

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        return self._sum(self._each("score_own", frames, models))

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return Statistics(self._each("accumulate", frames, occupancy))

    def accumulate_own(self, frames: Tensor, occupancy: Tensor, models: Tensor) -> Statistics:
        return Statistics(self._each("accumulate_own", frames, occupancy, models))

    def accumulate_nearest(
        self, frames: Tensor, occupancy: Tensor, models: Tensor | None
    ) -> Statistics:
        return Statistics(self._each("accumulate_nearest", frames, occupancy, models))

    def update(self, statistics: Statistics) -> None:
        for name, part in self.inner_emissions().items():
            part.update(statistics[name])

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        for part, view in zip(self.parts, self.views(frames[None]), strict=True):
            part.reset(view[0])

    def grow(self, generator: torch.Generator) -> bool:
        return sum(part.grow(generator) for part in self.parts) > 0

    def revive(self, statistics: Statistics, generator: torch.Generator) -> bool:
        parts = self.inner_emissions().items()
        return sum(part.revive(statistics[name], generator) for name, part in parts) > 0

    def constrain(self) -> None:
        for part in self.parts:
            part.constrain()

    @classmethod
    def stack(cls, emissions: Sequence[Self]) -> Self:
        layouts = [(x.weights, getattr(x, "columns", None)) for x in emissions]
        if any(layout != layouts[0] for layout in layouts):
            raise InputError("The HMMs cannot be stacked: their parts, columns or weights differ.")
        shells = [copy.deepcopy(emission) for emission in emissions]
        columns = list(zip(*(shell.parts for shell in shells), strict=True))
        for shell in shells:
            for part in shell.parts:
                part.initialized = shell.initialized
            shell.parts = nn.ModuleList()
        stacked = super().stack(shells)
        stacked.parts = nn.ModuleList(type(column[0]).stack(column) for column in columns)
        return stacked

    def select(self, model: int, n_states: int) -> Self:
        one = super().select(model, n_states)
        one.parts = nn.ModuleList(part.select(model, n_states) for part in self.parts)
        return one

    def pick(self, states: Tensor) -> Self:
        picked = super().pick(states)
        picked.parts = nn.ModuleList(part.pick(states) for part in self.parts)
        return picked

    def _each(self, method: str, frames: Tensor, *arguments: Any) -> dict[str, Any]:
        pairs = zip(self.inner_emissions().items(), self.views(frames), strict=True)
        return {name: getattr(part, method)(view, *arguments) for (name, part), view in pairs}

    def _sum(self, scores: dict[str, Tensor]) -> Any:
        pairs = zip(self.weights, scores.values(), strict=True)
        return sum(part if weight == 1 else weight * part for weight, part in pairs)


class Streams(Composite):
    """Independent streams of features, such as the spectrum and the pitch (Juang and Rabiner, 4.2).

    Args:
        parts: Each stream's emissions.
        columns: The positions of each stream's features.
        weights: Each stream's exponent. By default, 1.
    """

    def __init__(
        self,
        parts: Sequence[Emission],
        columns: Sequence[Sequence[int]],
        weights: Sequence[float] | None = None,
        *,
        n_features: int | None = None,
    ) -> None:
        weights = [1.0] * len(parts) if weights is None else weights
        if not (
            parts
            and isinstance(weights, list | tuple)
            and len(parts) == len(columns) == len(weights)
        ):
            raise InputError(f"Each of the {len(parts)} streams needs its columns and one weight.")
        self.columns = [[check_count("A column", x, minimum=0) for x in own] for own in columns]
        least = 1 + max(x for own in self.columns for x in own)
        super().__init__(
            parts, parts[0].n_states, check_count("n_features", n_features or least, minimum=least)
        )
        if any(
            part.n_features not in (None, len(x)) for part, x in zip(parts, columns, strict=True)
        ):
            raise InputError("Each stream's n_features must be the number of its columns.")
        self.weights = [check_number("A stream's weight", x, positive=True) for x in weights]

    def views(self, frames: Tensor) -> list[Tensor]:
        return [take_columns(frames, own) for own in self.columns]

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        return super().find_faults(frames) or next(
            filter(None, self._each("find_faults", frames).values()), None
        )

    def score_observed(self, frames: Tensor) -> Tensor:
        return self._sum(self._each("score_observed", frames))

    def accumulate_observed(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return Statistics(self._each("accumulate_observed", frames, occupancy))

    def preview(self, frames: Tensor) -> None:
        self._each("preview", frames)


def take_columns(frames: Tensor, columns: Sequence[int]) -> Tensor:
    """By slices, since a list of positions would have to be sent to a GPU."""
    return torch.cat([frames[..., index : index + 1] for index in columns], -1)


class Transformed(Composite):
    """Emissions over features that a module computes. The two train together discriminatively.

    Args:
        network: Any module from ``(B, T, D)`` to ``(B, T, emissions.n_features)``. EM leaves it
            as it is, but first calls its ``fit(frames)`` if it has one, as ``PCA`` does.
    """

    shared = ("parts", "network")

    def __init__(self, network: nn.Module, emissions: Emission) -> None:
        super().__init__([emissions], emissions.n_states, getattr(network, "n_features", None))
        self.network: Any = network
        self._set_context(sum, [network, emissions])

    def settings(self) -> dict[str, Any]:
        return {"network": self.network, "emissions": self.parts[0]}

    def views(self, frames: Tensor) -> list[Tensor]:
        return [self.network(frames.to(next(self.parameters(), frames).dtype))]

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        if hasattr(self.network, "fit"):
            self.network.fit(frames)
        super().reset(frames)
