"""Emissions that combine other emissions, each with its own view of the frames."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.devices import at_least_float32
from hmmtorch.emissions.base import Emission, Future
from hmmtorch.emissions.calling import run_network
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_count, check_number


def _is_frozen(part: Emission) -> bool:
    """Whether a part has frozen values, which initialising it again would overwrite."""
    return part.initialized and not all(x.requires_grad for x in part.parameters())


class Composite(Emission):
    """Emissions whose log score is a weighted sum of their parts'. Each part trains as if alone."""

    shared: tuple[str, ...] = ("parts",)
    _lengths: Tensor | None = None

    def __init__(self, parts: Sequence[Emission], n_states: int, n_features: int | None) -> None:
        super().__init__(n_states, n_features)
        for part in parts:
            if not (isinstance(part, Emission) and part.total_states == n_states):
                wanted = f"an Emission with {n_states} states"
                raise InputError(f"Each part must be {wanted}, not {part!r}.")
        self.parts: Any = nn.ModuleList(parts)
        self.weights = [1.0] * len(parts)
        self.initialized = bool(parts) and all(part.initialized for part in parts)
        self._set_context(max, parts)

    def _set_context(self, join: Callable[[list[Any]], int], modules: Sequence[Any]) -> None:
        """Combine the modules' contexts with ``join``. If any is unknown, so is the result."""
        for side in ("left_context", "right_context"):
            widths = [getattr(module, side, None) for module in modules]
            setattr(self, side, None if None in widths else join([0, *widths]))

    @abstractmethod
    def views(self, frames: Tensor) -> list[Tensor]:
        """Each part's input, computed from ``frames`` ``(B, T, D)``."""

    def with_lengths(self, lengths: Tensor | None) -> Self:
        if lengths is None or not any(hasattr(x, "network") for x in self.modules()):
            return self
        view, parts = copy.copy(self), nn.ModuleList(x.with_lengths(lengths) for x in self.parts)
        vars(view).update(_lengths=lengths, _modules=self._modules | {"parts": parts})
        return view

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
            if not _is_frozen(part) or any(x.requires_grad for x in part.parameters()):
                part.update(statistics[name])

    def preview_phones(self, frames: Mapping[str, Tensor]) -> None:
        """Pass each phone's ``frames`` ``(N, D)`` to any part that is initialised from phones."""
        for index, part in enumerate(self.parts):
            if hasattr(part, "preview_phones"):
                part.preview_phones({x: self.views(y[None])[index][0] for x, y in frames.items()})

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        for part, view in zip(self.parts, self.views(frames[None]), strict=True):
            if not _is_frozen(part):
                part.reset(view[0])

    def grow(self, generator: torch.Generator) -> bool:
        return sum(part.grow(generator) for part in self.parts if not _is_frozen(part)) > 0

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
        part_groups = list(zip(*(shell.parts for shell in shells), strict=True))
        for shell in shells:
            for part in shell.parts:
                part.initialized = shell.initialized or _is_frozen(part)
            shell.parts = nn.ModuleList()
        stacked = super().stack(shells)
        stacked.parts = nn.ModuleList(type(group[0]).stack(group) for group in part_groups)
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
    """Independent feature streams, such as spectrum and pitch (Juang and Rabiner, section 4.2).

    Args:
        parts: Each stream's emissions, all with the same number of states.
        columns: The feature indices of each stream.
        weights: Each stream's exponent, which multiplies its log scores. By default, 1.
        n_features: The number of features per frame. By default, the largest column plus 1.

    Example:
        >>> import torch, hmmtorch as ht
        >>> parts = [ht.GaussianMixture(3, n_features=2), ht.Categorical(3, n_symbols=4)]
        >>> emissions = ht.Streams(parts, columns=[[0, 1], [2]], weights=[1.0, 0.5])
        >>> emissions(torch.tensor([[[0.3, -1.2, 2.0], [0.1, 0.4, 0.0]]])).shape
        torch.Size([1, 2, 3])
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
        is_list = isinstance(weights, list | tuple)
        if not (parts and is_list and len(parts) == len(columns) == len(weights)):
            raise InputError(
                "parts, columns and weights must be non-empty lists of the same length, but got "
                f"{len(parts)} parts, columns={columns!r} and weights={weights!r}."
            )
        self.columns = [[check_count("A column", i, minimum=0) for i in x] for x in columns]
        needed = 1 + max(i for x in self.columns for i in x)
        n_features = check_count("n_features", n_features or needed, minimum=needed)
        super().__init__(parts, parts[0].n_states, n_features)
        for index, (part, x) in enumerate(zip(parts, columns, strict=True)):
            if part.n_features not in (None, len(x)):
                raise InputError(
                    f"parts[{index}] has n_features={part.n_features}, but columns[{index}] "
                    f"lists {len(x)} features. They must match."
                )
        self.n_appended = max(part.n_appended for part in parts)
        self.weights = [check_number("A stream's weight", x, positive=True) for x in weights]

    def views(self, frames: Tensor) -> list[Tensor]:
        inputs = range(self.n_features or 0, frames.shape[-1])
        pairs = zip(self.parts, self.columns, strict=True)
        return [take_columns(frames, [*own, *inputs[: part.n_appended]]) for part, own in pairs]

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        if fault := super().find_faults(frames):
            return fault
        return next(filter(None, self._each("find_faults", frames).values()), None)

    def score_observed(self, frames: Tensor) -> Tensor:
        return self._sum(self._each("score_observed", frames))

    def accumulate_observed(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return Statistics(self._each("accumulate_observed", frames, occupancy))

    def preview(self, frames: Tensor) -> None:
        self._each("preview", frames)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self._join_samples(part.sample(states, generator) for part in self.parts)

    def sample_last(self, frames: Tensor, states: Tensor, generator: Any) -> Tensor:
        return self._join_samples(self._each("sample_last", frames, states, generator).values())

    def encode_text(self, table: Any, where: Callable[[int], str]) -> None:
        for part, columns in zip(self.parts, self.columns, strict=True):
            numbers = part.encode_text(own := table[:, columns], where)
            table[:, columns] = own if numbers is None else numbers

    def marginal_cdf(self, frames: Tensor) -> Tensor:
        return self._in_columns(self._each("marginal_cdf", frames).values(), math.nan)

    def angle_columns(self) -> list[int]:
        pairs = zip(self.parts, self.columns, strict=True)
        return [own[index] for part, own in pairs for index in part.angle_columns()]

    def means_by_state(self) -> Tensor | None:
        return self._in_columns((part.means_by_state() for part in self.parts), math.nan)

    def forecast_means(self, frames: Tensor, future: Future) -> Tensor | None:
        return self._in_columns(self._each("forecast_means", frames, future).values(), math.nan)

    def _join_samples(self, parts: Iterable[Tensor]) -> Tensor:
        columns = [index for own in self.columns for index in own]
        if len(set(columns)) < len(columns) or set(self.weights) != {1}:
            raise InputError(
                "Streams that share a column, or have a weight other than 1, are not a "
                "probability density, so they cannot be sampled."
            )
        return self._in_columns(parts, 0)

    def _in_columns(self, values: Iterable[Any], fill: float) -> Any:
        """Put each part's ``values`` in its columns and ``fill`` in the rest. None if one is."""
        parts = list(values)
        if any(x is None for x in parts):
            return None
        joined = torch.cat(parts, -1)
        placed = joined.new_full((*joined.shape[:-1], self.n_features or 0), fill)
        placed[..., [index for own in self.columns for index in own]] = joined
        return placed


def take_columns(frames: Tensor, columns: Sequence[int]) -> Tensor:
    """``frames[..., columns]`` by slicing, which avoids copying an index list to the GPU."""
    return torch.cat([frames[..., index : index + 1] for index in columns], -1)


class Transformed(Composite):
    """Emissions over features that a network computes. Discriminative training updates both.

    Args:
        network: Any module from ``(B, T, D)`` to ``(B, T, emissions.n_features)``. EM does not
            train the network, but first calls its ``fit(frames)`` if there is one, as in ``PCA``.
            The sequences' lengths are passed as for ``Neural``.
        emissions: The emissions that score the network's output.

    Example:
        >>> import torch, hmmtorch as ht
        >>> emissions = ht.Transformed(ht.PCA(10, 4), ht.GaussianMixture(3, n_features=4))
        >>> emissions(torch.randn(2, 50, 10)).shape
        torch.Size([2, 50, 3])
    """

    shared = ("parts", "network")

    def __init__(self, network: nn.Module, emissions: Emission) -> None:
        super().__init__([emissions], emissions.n_states, getattr(network, "n_features", None))
        self.network: Any = network
        self._set_context(sum, [network, emissions])

    def settings(self) -> dict[str, Any]:
        return {"network": self.network, "emissions": self.parts[0]}

    def views(self, frames: Tensor) -> list[Tensor]:
        like = next(self.network.parameters(), at_least_float32(next(self.parameters(), frames)))
        return [run_network(self.network, frames.to(like.dtype), self._lengths)[0]]

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        # The network runs only for a part that refuses more than NaN and infinity.
        stricter = type(self.parts[0]).find_faults is not Emission.find_faults
        same_device = frames.device == next(self.parameters(), torch.empty(0)).device
        if (fault := super().find_faults(frames)) or not (stricter and same_device):
            return fault
        return self.parts[0].find_faults(self.views(frames)[0])

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        if hasattr(self.network, "fit"):
            self.network.fit(frames)
        super().reset(frames)
