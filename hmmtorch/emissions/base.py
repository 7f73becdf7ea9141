"""The base class of emission modules."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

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
    """A ``(B, T)`` mask of the frames with NaN or infinity and a message, or None if none has."""
    if frames.detach().sum().isfinite():
        return None
    faulty = ~frames.isfinite().all(-1)
    return (faulty, _NOT_FINITE) if faulty.any() else None


class Future(NamedTuple):
    """The forecast of the hidden states for the ``H`` steps after each sequence's end."""

    state_probs: Tensor  # (B, H, S)
    node_probs: Tensor  # (B, N), at the last observed frame
    advance: Callable[[Tensor, int], Tensor]  # Applies a step's transitions to masses (B, N, K).
    indices: Any  # The sequences' indices in the data, for messages.


class Emission(Component, ABC):
    """Maps frames to a log score per state, independently of the transitions.

    A subclass defines :meth:`forward`, :meth:`accumulate` and :meth:`update`. The other methods
    have defaults. In shapes, ``B`` is sequences, ``T`` or ``N`` frames, and ``D`` features.

    One module can hold every word of a vocabulary: :meth:`stack` concatenates the models'
    parameters and buffers along their leading axis, which must therefore index the states. So read
    the number of states from a tensor's shape or from ``total_states``.

    Attributes:
        n_states: The number of states per model.
        n_models: The number of stacked models.
        n_features: The number of features per frame, or None to accept any.
        initialized: Whether the parameters have been set, so that ``fit`` starts from them.
        left_context: How many earlier frames a frame's score depends on, or None if not known.
        right_context: The same for later frames.
        n_appended: How many of an HMM's ``inputs`` the emission reads. They follow the features, as
            the last columns of the ``frames`` that its methods get.
        shared: Names of the tensors and submodules that have no state axis, and are common to all
            stacked models.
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
    n_appended = 0
    _discrete = False  # Whether the scores are log probabilities, and not log densities.

    def __init__(self, n_states: int, n_features: int | None = None) -> None:
        super().__init__()
        self.n_states = check_count("n_states", n_states)
        self.n_features = None if n_features is None else check_count("n_features", n_features)
        self.check_size(self.n_features or 1)
        self.n_models = 1
        self.initialized = False

    def check_size(self, per_state: int) -> None:
        """Raise ``InputError`` if ``per_state`` parameters per state would exceed the limit."""
        advice = "Use fewer states, components or features."
        size = self.n_states * per_state
        limits.check_limit("The number of parameters", size, limits.PARAMETERS, advice)

    def get_extra_state(self) -> Tensor:
        """The flags that ``state_dict`` saves beside the tensors, such as ``initialized``."""
        return torch.tensor([self.initialized])

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the ``state`` that :meth:`get_extra_state` saved, such as ``initialized``."""
        self.initialized = bool(state)

    @property
    def total_states(self) -> int:
        """The number of states in all the stacked models."""
        return self.n_models * self.n_states

    @abstractmethod
    def forward(self, frames: Tensor) -> Tensor:
        """Log scores ``(B, T, total_states)`` of ``frames`` ``(B, T, D)`` of any dtype."""

    @abstractmethod
    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        """The E-step: sufficient statistics of ``frames`` ``(B, T, D)``, weighted by the state
        posteriors ``occupancy`` ``(B, T, total_states)``."""

    @abstractmethod
    def update(self, statistics: Statistics) -> None:
        """The M-step, in place, from ``statistics``. States with no occupancy are unchanged."""

    def with_lengths(self, lengths: Tensor | None) -> Self:
        """Internal: this module, bound to one batch's ``lengths``. A module that holds a network
        returns a view with the same parameters, which passes the lengths to the network."""
        return self

    def diagonal_mixtures(self, frames: Tensor) -> tuple[Tensor, ...] | None:
        """The fused kernel's inputs, if :meth:`forward` is exactly a diagonal Gaussian mixture:
        standardised ``frames``, means, inverse standard deviations and log normalising constants
        (with the mixture weights). Otherwise None."""
        return None

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        """Log scores ``(B, T, n_states)`` of ``frames`` ``(B, T, D)``, each sequence under only
        the stacked model that ``models`` ``(B,)`` indexes."""
        scores = self(frames).unflatten(-1, (self.n_models, self.n_states))
        return scores[torch.arange(len(models), device=models.device), :, models]

    def accumulate_own(self, frames: Tensor, occupancy: Tensor, models: Tensor) -> Statistics:
        """Like :meth:`accumulate`, but each sequence of ``frames`` has ``occupancy``
        ``(B, T, n_states)`` in only the stacked model that ``models`` ``(B,)`` indexes."""
        return self.accumulate(frames, self.spread(occupancy, models))

    def spread(self, occupancy: Tensor, models: Tensor) -> Tensor:
        """Zero-fill ``occupancy`` ``(B, T, n_states)`` of ``models`` ``(B,)`` to all the states."""
        selected = models[:, None] == torch.arange(self.n_models, device=models.device)
        return (occupancy[:, :, None] * selected[:, None, :, None]).flatten(2)

    def score_observed(self, frames: Tensor) -> Tensor:
        """Like :meth:`forward`, but marginalises the missing (NaN) features of ``frames``.
        By default, a frame with any missing feature is marginalised entirely, and scores 0."""
        return self(frames.nan_to_num(0.0)).masked_fill(frames.isnan().any(-1, keepdim=True), 0.0)

    def accumulate_observed(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        """Like :meth:`accumulate`, for ``frames`` with missing (NaN) features. By default, the
        ``occupancy`` of incomplete frames is ignored."""
        incomplete = frames.isnan().any(-1, keepdim=True)
        return self.accumulate(frames.nan_to_num(0.0), occupancy.masked_fill(incomplete, 0.0))

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        """Validate ``frames`` ``(B, T, D)``. Returns a ``(B, T)`` mask of the invalid ones and the
        reason, or None if all can be scored."""
        return find_non_finite(frames)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw one frame ``(N, D)`` from each of ``states`` ``(N,)``, using ``generator``."""
        raise NotImplementedError(f"{type(self).__name__} does not define sample().")

    def preview(self, frames: Tensor) -> None:
        """A hook for emissions that initialise from a subset of the data. It is called before
        :meth:`reset`, with ``frames`` ``(N, D)`` from one speaker or a few whole sequences."""

    def reset(self, frames: Tensor) -> None:
        """Flat start: initialise every state alike from ``frames`` ``(N, D)``, a data sample."""

    def partition(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        """An initial occupancy ``(N, n_states)`` of ``frames`` ``(N, D)``, for models that cannot
        start from a uniform segmentation. By default, k-means seeded by ``generator``."""
        return best_partition(frames, self.n_states, generator)

    def grow(self, generator: torch.Generator) -> bool:
        """Grow the model from :meth:`reset` one step towards its full size, such as by a mixture
        split randomised by ``generator``. Returns False if no step was left."""
        return False

    def accumulate_nearest(
        self, frames: Tensor, occupancy: Tensor, models: Tensor | None
    ) -> Statistics:
        """Segmental k-means statistics: each of ``frames`` goes to a state's nearest component.
        ``occupancy`` and ``models`` are as for :meth:`accumulate_own`, or for :meth:`accumulate`
        if ``models`` is None."""
        if models is None:
            return self.accumulate(frames, occupancy)
        return self.accumulate_own(frames, occupancy, models)

    def revive(self, statistics: Statistics, generator: torch.Generator) -> bool:
        """Reinitialise the components that ``statistics`` show to be unused, randomised by
        ``generator``. Returns whether there were any."""
        return False

    def inner_emissions(self) -> dict[str, "Emission"]:
        """The nested emissions, keyed by the names of their statistics."""
        return {}

    def constrain(self) -> None:
        """Enforce parameter floors after a gradient step."""

    @classmethod
    def stack(cls, emissions: Sequence[Self]) -> Self:
        """Stack ``emissions`` into one module, padding smaller ones by repeating the last state."""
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
        """A copy of the stacked model with index ``model``, truncated or padded to ``n_states``."""
        skip = self.shared
        one = combine([self], lambda parts: parts[0].chunk(self.n_models)[model], skip=skip)
        one.n_models = 1
        return Emission.pick(one, torch.arange(n_states).clamp(max=self.n_states - 1))

    def pick(self, states: Tensor) -> Self:
        """A copy of an unstacked model, with one state for each index in ``states``."""
        skip = *self.shared, *self._per_model()
        picked = combine([self], lambda parts: parts[0][states], skip=skip)
        picked.n_states = len(states)
        return picked

    def encode_text(self, table: Any, where: Callable[[int], str]) -> Any:
        """Internal: replace the strings in an object array ``(N, D)`` by numbers, in place, or
        return a numeric array instead. ``where`` names a row for a message."""

    def marginal_cdf(self, frames: Tensor) -> Tensor:
        """Each feature's cumulative distribution function in each state, ``(B, T, S, D)``, at
        ``frames`` ``(B, T, D)``. Pseudo-residuals and exact forecast quantiles need it."""
        raise NotImplementedError(f"{type(self).__name__} does not define marginal_cdf().")

    def angle_columns(self) -> list[int]:
        """Internal: the indices of the features that are angles."""
        return []

    def means_by_state(self) -> Tensor | None:
        """Internal: the means ``(S, D)``, or None if the state alone does not give them."""
        return None

    def forecast_means(self, frames: Tensor, future: Future) -> Tensor | None:
        """Internal: the means ``(B, H, D)`` of the last ``frames``, given only their inputs."""
        means = self.means_by_state()
        return None if means is None else future.state_probs @ means

    def sample_last(self, frames: Tensor, states: Tensor, generator: Any) -> Tensor:
        """Internal: draw the last ``frames``, given their inputs, along ``states`` ``(B, H)``."""
        return self.sample(states.flatten(), generator).unflatten(0, states.shape)

    def _per_state(self) -> int:
        unshared = (x for name, x in tensors(self).items() if not is_among(name, self.shared))
        return sum(tensor.numel() for tensor in unshared) // self.total_states

    def _per_model(self) -> tuple[str, ...]:
        """Names of the tensors with one row for each model, not for each state."""
        return ()
