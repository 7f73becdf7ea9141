"""An HMM whose next state depends on the last two (Juang and Rabiner, section 4.6)."""

import copy
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Check
from hmmtorch.batching.sequences import Lengths, Sequences
from hmmtorch.devices import wide
from hmmtorch.emissions import Emission, Statistics
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.errors import InputError
from hmmtorch.models.base import Estimable
from hmmtorch.models.hmm import HMM, Decoded


class SecondOrderHMM(Estimable):
    """It runs as a first-order graph, with a node for each state and the one before it.

    Args:
        hmm: Gives the emissions, the start, the end and the first transitions. It is copied.
    """

    parameter_groups: ClassVar = {"transitions": "transitions"}

    def __init__(self, hmm: HMM) -> None:
        super().__init__()
        if type(hmm) is not HMM or hmm.transitions.silence:
            raise InputError("A SecondOrderHMM starts from a plain HMM, with no silence states.")
        self.hmm, first = copy.deepcopy(hmm), hmm.log_trans.detach()
        self.missing = hmm.missing
        self.hmm.transitions.arcs.requires_grad_(False)
        self.transitions = Probabilities(first.exp().expand(len(first) + 1, -1, -1)).to(first)

    @property
    def emissions(self) -> Emission:  # type: ignore[override]
        return self.hmm.emissions

    @property
    def device(self) -> torch.device:
        return self.hmm.device

    @property
    def log_trans(self) -> Tensor:
        """``[i, j, k]`` is the log probability of ``k`` after ``i`` and ``j``. The last ``i``
        stands for the start, so the shape is ``(S + 1, S, S)``."""
        return self.transitions()

    def log_prob(self, sequences: Sequences, lengths: Lengths = None) -> Tensor:
        """Each sequence's log likelihood, ``(B,)``. Differentiable."""
        return self.batches(sequences, lengths=lengths).map(
            lambda batch: F.log_likelihood(*self._trellis(batch))
        )

    @torch.no_grad()
    def viterbi(self, sequences: Sequences, lengths: Lengths = None) -> Decoded:
        """Each sequence's most probable path."""
        batches = self.batches(sequences, lengths=lengths)
        scores, paths = zip(*(F.viterbi(*self._trellis(batch)) for batch in batches), strict=True)
        states = [path.fmod(self.hmm.n_states).where(path >= 0, -1) for path in paths]
        return Decoded(batches.in_order(list(scores)), batches.unpadded(states))

    @torch.no_grad()
    def posteriors(self, sequences: Sequences, lengths: Lengths = None) -> list[Tensor]:
        """Each state's probability at each frame: ``(T, S)`` for each sequence."""
        batches = self.batches(sequences, lengths=lengths)
        return batches.unpadded([self._by_state(F.posteriors(*self._trellis(x))) for x in batches])

    def _trellis(self, batch: Batch) -> tuple[Any, ...]:
        """Node ``i * S + j`` is state ``j`` after ``i``."""
        n_states, (_, log_start, log_end) = self.hmm.n_states, self.hmm.transitions()
        triples = torch.arange((n_states + 1) * n_states**2, device=self.device)
        return (
            self.emit(batch.frames).repeat(1, 1, n_states + 1),
            F.Arcs(triples // n_states, triples % n_states**2, self.log_trans.flatten()),
            pad(log_start, (n_states**2, 0), value=-torch.inf),
            log_end.repeat(1, n_states + 1),
            batch.lengths,
        )

    def _by_state(self, occupancy: Tensor) -> Tensor:
        return occupancy.unflatten(2, (-1, self.hmm.n_states)).sum(2)

    def _expect(self, batch: Batch, best_path: bool) -> tuple[Tensor, Statistics, Statistics]:
        scores, by_node, uses, _ = F.expectations(
            *self._trellis(batch), best_path=best_path, weights=batch.weights
        )
        occupancy = self._by_state(by_node)
        starts = wide(occupancy[:, 0]).sum(0, keepdim=True)
        moves = Statistics(arcs=uses.view_as(self.transitions.logits), start=starts)
        return scores, self.accumulate_all(batch.frames, occupancy), moves

    def _update_transitions(self, statistics: Statistics) -> None:
        self.transitions.update(statistics["arcs"], self.hmm.transitions.floor)
        self.hmm.transitions.start.update(statistics["start"], self.hmm.transitions.floor)

    def _batching(self) -> tuple[int, int | None, Check]:
        n_states, n_features, check = super()._batching()
        return n_states * (n_states + 1), n_features, check
