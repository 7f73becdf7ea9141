"""Acoustic models: from frames and their lengths to a score for each tied state."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hmmtorch.batching.batches import length_mask
from hmmtorch.component import Component
from hmmtorch.decoding.ngrams import Array
from hmmtorch.decoding.search import BlockScores, Scores, SearchGraph
from hmmtorch.devices import at_least_float32
from hmmtorch.emissions import Emission, GaussianMixture
from hmmtorch.emissions.calling import run_network
from hmmtorch.errors import InputError, check_count
from hmmtorch.kernels.trellis import checked_lengths
from hmmtorch.models import plain_networks

_EDGE_FRAMES = 64  # A network may drop this many frames of its input, or add half as many.


class EmissionScores(Scores):
    """The scores of any ``Emission``. A beam search computes only the ones that it needs."""

    def __init__(self, emissions: Emission, moves: Tensor, frames: Tensor, lengths: Tensor) -> None:
        self.emissions, self.frames = emissions, frames
        self.lengths, self.log_transitions = lengths, moves

    @cached_property
    def values(self) -> Tensor:  # type: ignore[override]
        return self.emissions.with_lengths(self.lengths)(self.frames)

    def in_blocks(self, graph: SearchGraph | None) -> BlockScores:
        from hmmtorch.kernels.cpu import reachable
        from hmmtorch.kernels.cpu.support import runtime, threads

        emissions, frames = self.emissions, self.frames
        if (emissions.left_context, emissions.right_context) != (0, 0):
            return super().in_blocks(graph)
        parts = emissions.diagonal_mixtures(frames) if graph and frames.is_cpu else None
        if graph is None or parts is None:
            return lambda first, stop, _: emissions(frames[:, first:stop])
        standardized, mixtures = parts[0], [runtime.array(x[0]) for x in parts[1:]]

        def score(first: int, stop: int, active: list[Array]) -> Tensor:
            block = runtime.array(standardized[:, first:stop])
            scores = np.empty((*block.shape[:2], emissions.n_states), np.float32)
            nodes = np.concatenate(active), np.cumsum([0, *map(len, active)])
            threads.run(reachable.scores, len(block), block, *mixtures, *graph[:2], *nodes, scores)
            return torch.from_numpy(scores)

        return score

    def of(self, rows: list[int]) -> Scores:
        own = self.frames[rows], self.lengths[rows]
        return EmissionScores(self.emissions, self.log_transitions, *own)

    def at(self, rows: Tensor, times: Tensor, states: Tensor) -> Tensor:
        if type(self.emissions) is not GaussianMixture or self.emissions.covariance != "diagonal":
            return super().at(rows, times, states)
        stack, frames = self.emissions.pick(states.flatten()), self.frames[rows[:, None], times]
        if len(states) == 1:
            return stack(frames)
        stack.n_models, stack.n_states = states.shape
        return stack.score_own(frames, torch.arange(len(states), device=states.device))


class NetworkModel(Component):
    """A network as an acoustic model. Its transitions have a weight of one unless they are set.

    Args:
        network: It gives scores ``(B, T, n_states)``, and perhaps their lengths: see
            ``run_network``. The frames are padded with each sequence's last one.
        n_states: The number of tied states.
        subsampling: Score ``t`` is for the input frames from ``t * subsampling``.
        log_priors: If the scores are the logits of posteriors, the states' priors to divide by.
        shifts: The scores are the mean of those for the input delayed by each of these frames.
    """

    log_transitions: Tensor
    _log_priors: Tensor

    def __init__(
        self,
        network: nn.Module,
        n_states: int,
        subsampling: int = 1,
        log_priors: Sequence[float] = (),
        shifts: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.network, self.n_states = network, check_count("n_states", n_states)
        self.subsampling = check_count("subsampling", subsampling)
        like = next(network.parameters(), torch.empty(0))
        self.register_buffer("log_transitions", like.new_zeros(n_states, 2))
        self.log_priors, self.shifts = list(log_priors), list(shifts)
        self.register_buffer("_log_priors", like.new_tensor(self.log_priors), persistent=False)

    def settings(self) -> dict[str, Any]:
        is_plain = not isinstance(self.network, Component)
        network = plain_networks.record(self.network) if is_plain else self.network
        settings = super().settings() | {"network": network}
        return {name: value for name, value in settings.items() if value != []}

    def repr_settings(self) -> dict[str, Any]:
        return super().repr_settings() | {"network": self.network}

    def outputs(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The network's own scores, in at least float32, and their lengths."""
        like, step = next(self.network.parameters(), self.log_transitions), self.subsampling
        scores, own = run_network(self.network, frames.to(like), lengths)
        scores = at_least_float32(scores)
        if scores.ndim != 3 or scores.shape[::2] != (len(frames), self.n_states):
            raise InputError(
                f"network must return scores of shape ({len(frames)}, frames, {self.n_states}), "
                f"not {tuple(scores.shape)}."
            )
        if not -_EDGE_FRAMES <= step * scores.shape[1] - frames.shape[1] <= _EDGE_FRAMES // 2:
            warnings.warn(
                f"The network's number of scores does not fit subsampling={step}, so the times of "
                "words will be wrong.",
                stacklevel=2,
            )
        if own is None:  # Each sequence loses as many frames at its ends as the longest did.
            lost = -(-frames.shape[1] // step) - scores.shape[1]
            own = (lengths + step - 1) // step - lost
        return scores, own.to(lengths).clamp(min=0)

    def _averaged(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        times, total = torch.arange(frames.shape[1], device=frames.device), frames.new_zeros(())
        for shift in self.shifts:
            taken = (times - shift).clamp(min=0).minimum(lengths[:, None] - 1)
            scores, own = self.outputs(frames.take_along_dim(taken[..., None], 1), lengths)
            total = scores + total
        return total / len(self.shifts), own

    def forward(self, frames: Tensor, lengths: Tensor) -> Scores:
        scores, lengths = (self._averaged if self.shifts else self.outputs)(frames, lengths)
        if self.log_priors:
            scores = scores.log_softmax(2) - self._log_priors
        # A sequence that is left with no frame gets one that no state can explain.
        scores = scores if scores.shape[1] else pad(scores, (0, 0, 0, 1))
        scores = scores.where(length_mask(lengths, scores.shape[1])[..., None], -torch.inf)
        lengths = checked_lengths(lengths.clamp(min=1), scores.shape[1])
        return Scores(scores, lengths, self.log_transitions.to(scores))
