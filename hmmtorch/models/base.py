"""What an HMM and a vocabulary of HMMs have in common, which is all that a trainer needs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.component import Component
from hmmtorch.data.batching import Batch, Batches, Sequences
from hmmtorch.distributed import ALONE, Team
from hmmtorch.emissions import Emission, Statistics
from hmmtorch.errors import InputError
from hmmtorch.kernels import fused
from hmmtorch.models.transitions import Transitions

# State scores in a batch. On a CPU they should stay in cache; a GPU needs more to be busy.
_SCORES_PER_BATCH = {"cpu": 1 << 21}
_SCORES_PER_GPU_BATCH = 1 << 25


class Model(Component):
    """Emissions and transitions for one or more stacked HMMs."""

    emissions: Emission
    transitions: Transitions

    @property
    def device(self) -> torch.device:
        return self.transitions.final.device

    @property
    def initialized(self) -> bool:
        """Whether ``fit`` starts from the present parameters. If False, it resets the emissions."""
        return self.emissions.initialized

    @initialized.setter
    def initialized(self, value: bool) -> None:
        self.emissions.initialized = value

    def batches(
        self, sequences: Sequences, labels: Sequence[Any] | None = None, *, team: Team = ALONE
    ) -> Batches:
        """The data as checked batches on this model's device, sized for this model."""
        budget = _SCORES_PER_BATCH.get(self.device.type, _SCORES_PER_GPU_BATCH)
        return Batches(
            sequences,
            self._targets(labels),
            device=self.device,
            max_frames=max(1, budget // max(64, self.emissions.total_states)),
            n_features=self.emissions.n_features,
            check=self.emissions.find_faults,
            team=team,
        )

    def _targets(self, labels: Sequence[Any] | None) -> list[int] | None:
        if labels is not None:
            raise InputError("An HMM takes no labels. For a model of each label, use Recognizer.")
        return None

    def _log_likelihoods(self, frames: Tensor, lengths: Tensor | None) -> Tensor:
        """Each sequence's log likelihood under each stacked model, ``(B, models)``."""
        log_trans, log_start, log_end = graph = self.transitions()
        if isinstance(log_trans, F.Band) and fused.pays(frames, lengths):
            mixtures = self.emissions.diagonal_mixtures(frames)
            if mixtures is not None and not mixtures[0].requires_grad:
                return fused.log_likelihood(*mixtures, *log_trans, log_start, log_end, lengths)
        scores = self.emissions(frames).unflatten(-1, (self.emissions.n_models, -1))
        return F.log_likelihood(scores, *graph, lengths=lengths)

    def own_trellis(self, batch: Batch) -> tuple[Any, ...]:
        """Arguments for ``hmmtorch.functional`` that run each sequence through its own model."""
        if batch.targets is None:
            scores = self.emissions(batch.frames)
        else:
            scores = self.emissions.score_own(batch.frames, batch.targets)
        return scores, *self.transitions(batch.targets), batch.lengths

    def accumulate_emissions(self, batch: Batch, occupancy: Tensor) -> Statistics:
        """The emissions' statistics, given the occupancy of each sequence's own model."""
        if batch.targets is None:
            return self.emissions.accumulate(batch.frames, occupancy)
        return self.emissions.accumulate_own(batch.frames, occupancy, batch.targets)

    @torch.no_grad()
    def accumulate(self, batch: Batch, *, best_path: bool = False) -> Statistics:
        """The E-step on one batch. Sequences that no path explains are counted and left out."""
        expected = F.expectations(*self.own_trellis(batch), best_path=best_path)
        used = expected.scores != -torch.inf
        return Statistics(
            emissions=self.accumulate_emissions(batch, expected.occupancy),
            transitions=self.transitions.accumulate(expected, batch.targets),
            log_likelihood=expected.scores.masked_fill(~used, 0.0).sum(),
            n_frames=(batch.lengths * used).sum().double(),
            n_skipped=(~used).sum().double(),
        )

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """The M-step."""
        self.emissions.update(statistics["emissions"])
        self.transitions.update(statistics["transitions"])
        self.initialized = True
