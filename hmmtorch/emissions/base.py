"""What every emission module provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import torch
from torch import Tensor

from hmmtorch import limits
from hmmtorch.component import Component
from hmmtorch.emissions.kmeans import best_partition
from hmmtorch.emissions.stacking import combine, is_among, tensors
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_count

_NOT_FINITE = 'it holds NaN or infinity. If NaN means missing, give the HMM missing="marginalize".'


def find_non_finite(frames: Tensor) -> tuple[Tensor, str] | None:
    """Which of ``(B, T, D)`` frames hold NaN or infinity, or None if none does."""
    if frames.detach().sum().isfinite():
        return None
    faulty = ~frames.isfinite().all(-1)
    return (faulty, _NOT_FINITE) if faulty.any() else None


class Emission(Component, ABC):
    """Maps frames to a log score for each state. It knows nothing about time.

    A subclass defines :meth:`forward`, :meth:`accumulate` and :meth:`update`. The other methods
    have defaults that work for any emission.

    A vocabulary is one module: :meth:`stack` joins the words' parameters and buffers along their
    leading axis, which must therefore be the states. So take the number of states from a tensor's
    shape or from ``total_states``.

    Attributes:
        n_states: The states of one model.
        n_models: How many models are stacked here.
        n_features: The width of a frame, or None for any.
        initialized: Whether the parameters have been set, so that ``fit`` starts from them.
        left_context: How many earlier frames a frame's score depends on, or None if not known.
        right_context: The same for later frames.
        shared: Names of the tensors and submodules that have no axis of states, and are common to
            all models.
    """

    parameter_groups: ClassVar = {
        "location": "means",
        "log_rates": "means",
        "whitening": "covariances",
        "mixing": "weights",
        "table": "weights",
        "network": "network",
        "head": "network",
    }
    shared: tuple[str, ...] = ()
    left_context: int | None = 0
    right_context: int | None = 0

    def __init__(self, n_states: int, n_features: int | None = None) -> None:
        super().__init__()
        self.n_states = check_count("n_states", n_states)
        self.n_features = None if n_features is None else check_count("n_features", n_features)
        self.check_size(self.n_features or 1)
        self.n_models = 1
        self.initialized = False

    def check_size(self, per_state: int) -> None:
        """Before making that many parameters for each state, refuse too many."""
        advice = "Use fewer states, components or features."
        limits.check_limit("The parameters", self.n_states * per_state, limits.PARAMETERS, advice)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.initialized])

    def set_extra_state(self, state: Tensor) -> None:
        self.initialized = bool(state)

    @property
    def total_states(self) -> int:
        """The states of all the stacked models."""
        return self.n_models * self.n_states

    @abstractmethod
    def forward(self, frames: Tensor) -> Tensor:
        """Log scores ``(B, T, total_states)`` of frames ``(B, T, D)`` of any dtype."""

    @abstractmethod
    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        """Sums over the frames, each weighted by its ``occupancy`` ``(B, T, total_states)``."""

    @abstractmethod
    def update(self, statistics: Statistics) -> None:
        """The M-step: set the parameters in place. A state with no occupancy keeps its own."""

    def diagonal_mixtures(self, frames: Tensor) -> tuple[Tensor, ...] | None:
        """If :meth:`forward` is exactly the diagonal Gaussian kernel, that kernel's frames, means,
        inverse deviations and log peaks. A model can then fuse it with the recursion."""
        return None

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        """Scores ``(B, T, n_states)`` of each sequence under just its own one of ``models``."""
        scores = self(frames).unflatten(-1, (self.n_models, self.n_states))
        return scores[torch.arange(len(models), device=models.device), :, models]

    def accumulate_own(self, frames: Tensor, occupancy: Tensor, models: Tensor) -> Statistics:
        """:meth:`accumulate`, with the ``occupancy`` ``(B, T, n_states)`` of each own model."""
        return self.accumulate(frames, self.spread(occupancy, models))

    def spread(self, occupancy: Tensor, models: Tensor) -> Tensor:
        """The occupancy of each sequence's own one of ``models``, as that of all the states."""
        own = models[:, None] == torch.arange(self.n_models, device=models.device)
        return (occupancy[:, :, None] * own[:, None, :, None]).flatten(2)

    def score_observed(self, frames: Tensor) -> Tensor:
        """:meth:`forward`, with features that are NaN integrated out. By default, a frame that has
        any is integrated out whole, and scores 0."""
        return self(frames.nan_to_num(0.0)).masked_fill(frames.isnan().any(-1, keepdim=True), 0.0)

    def accumulate_observed(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        """:meth:`accumulate`, to go with :meth:`score_observed`."""
        incomplete = frames.isnan().any(-1, keepdim=True)
        return self.accumulate(frames.nan_to_num(0.0), occupancy.masked_fill(incomplete, 0.0))

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        """Which of ``(B, T, D)`` frames cannot be scored and why, or None if all can."""
        return find_non_finite(frames)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One frame ``(N, D)`` from each of ``states`` ``(N,)``."""
        raise NotImplementedError(f"{type(self).__name__} does not define sample().")

    def preview(self, frames: Tensor) -> None:
        """Before :meth:`reset`, see one speaker's frames ``(N, D)``, or some whole sequences'."""

    def reset(self, frames: Tensor) -> None:
        """Make every state describe a sample ``(N, D)`` of all the data. Training starts here."""

    def partition(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        """A first occupancy ``(N, n_states)`` of frames ``(N, D)``, where time gives no hint."""
        return best_partition(frames, self.n_states, generator)

    def grow(self, generator: torch.Generator) -> bool:
        """Take one step from the simple model of :meth:`reset` to the full one, if any is left."""
        return False

    def accumulate_nearest(
        self, frames: Tensor, occupancy: Tensor, models: Tensor | None
    ) -> Statistics:
        """Statistics for k-means: each frame goes wholly to a state's nearest component."""
        if models is None:
            return self.accumulate(frames, occupancy)
        return self.accumulate_own(frames, occupancy, models)

    def revive(self, statistics: Statistics, generator: torch.Generator) -> bool:
        """Move components that ``statistics`` show to be unused, and say if there were any."""
        return False

    def inner_emissions(self) -> dict[str, "Emission"]:
        """The emissions inside this one, by the names of their statistics."""
        return {}

    def constrain(self) -> None:
        """Restore floors after a gradient step."""

    @classmethod
    def stack(cls, emissions: Sequence[Self]) -> Self:
        """One module for several models. Smaller ones are padded with copies of a state."""
        n_states = max(emission.n_states for emission in emissions)
        emissions[0].check_size(len(emissions) * emissions[0]._per_state())
        parts = [emission.select(0, n_states) for emission in emissions]
        first = tensors(parts[0])
        for part in parts[1:]:
            for name, tensor in tensors(part).items():
                same = tensor.shape == first[name].shape
                common = part.initialized and is_among(name, cls.shared)
                if not same or (common and not tensor.equal(first[name])):
                    raise InputError(f"The HMMs cannot be stacked: their {name} differ.")
        stacked = combine(parts, torch.cat, skip=cls.shared)
        stacked.n_models = len(parts)
        stacked.initialized = all(part.initialized for part in parts)
        return stacked

    def select(self, model: int, n_states: int) -> Self:
        """A copy of one stacked model, cut or padded to ``n_states``."""
        skip = self.shared
        one = combine([self], lambda parts: parts[0].chunk(self.n_models)[model], skip=skip)
        one.n_models = 1
        return Emission.pick(one, torch.arange(n_states).clamp(max=self.n_states - 1))

    def pick(self, states: Tensor) -> Self:
        """A copy of an unstacked model, whose states are copies of ``states``."""
        skip = *self.shared, *self._per_model()
        picked = combine([self], lambda parts: parts[0][states], skip=skip)
        picked.n_states = len(states)
        return picked

    def _per_state(self) -> int:
        own = (x for name, x in tensors(self).items() if not is_among(name, self.shared))
        return sum(tensor.numel() for tensor in own) // self.total_states

    def _per_model(self) -> tuple[str, ...]:
        """Names of the tensors with one row for each model, not for each state."""
        return ()
