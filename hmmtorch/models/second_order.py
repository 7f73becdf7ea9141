"""An HMM whose next state depends on the last two (Juang and Rabiner, section 4.6)."""

import copy
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch import functional as F, limits
from hmmtorch.batching.batches import Batch, Check
from hmmtorch.devices import wide
from hmmtorch.emissions import Emission, Statistics
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.errors import InputError
from hmmtorch.functional.expansion import by_state
from hmmtorch.functional.graphs import Trellis
from hmmtorch.models.hmm import HMM
from hmmtorch.models.inference.queries import Queries


class SecondOrderHMM(Queries):
    """An HMM whose next state depends on the previous two.

    It runs as a first-order graph with a node for each pair of successive states.

    Args:
        hmm: A plain ``HMM`` without silence states, which is copied. It supplies the emissions,
            the start and end states, and the initial transition probabilities.

    Example:
        >>> import torch, hmmtorch as ht
        >>> first_order = ht.HMM(ht.Categorical.from_parameters([[0.9, 0.1], [0.1, 0.9]]))
        >>> hmm = ht.SecondOrderHMM(first_order)
        >>> synthetic = [torch.tensor([0, 0, 1] * 20)]
        >>> history = ht.fit(hmm, synthetic, progress=False)
        >>> hmm.log_trans[:2, 0].argmax(-1)  # The next state after (0, 0) and after (1, 0).
        tensor([1, 0])
    """

    parameter_groups: ClassVar = {"transitions": "transitions"}

    def __init__(self, hmm: HMM) -> None:
        super().__init__()
        if type(hmm) is not HMM or hmm.transitions.silence:
            raise InputError(f"hmm must be a plain HMM with silence=False, not {hmm!r}.")
        hmm.transitions.require_plain("SecondOrderHMM")
        n_arcs, advice = hmm.n_states**2 * (hmm.n_states + 1), "Use fewer states."
        limits.check_limit("The number of second-order arcs", n_arcs, limits.EXPANDED_ARCS, advice)
        self.hmm, log_trans = copy.deepcopy(hmm), hmm.log_trans.detach()
        self.missing = hmm.missing
        self.hmm.transitions.arcs.requires_grad_(False)
        probs = log_trans.exp().expand(len(log_trans) + 1, -1, -1)
        self.transitions = Probabilities(probs).to(log_trans)

    @property
    def emissions(self) -> Emission:  # type: ignore[override]
        return self.hmm.emissions

    @property
    def device(self) -> torch.device:
        return self.hmm.device

    @property
    def log_trans(self) -> Tensor:
        """Log transition probabilities, ``(S + 1, S, S)``.

        ``[i, j, k]`` is for state ``k`` after ``i`` then ``j``. ``i = S`` is the sequence's start.
        """
        return self.transitions()

    @property
    def state_names(self) -> list[str] | None:
        return self.hmm.state_names

    @state_names.setter
    def state_names(self, names: list[str] | None) -> None:
        self.hmm.state_names = names

    @property
    def n_parameters(self) -> int:
        return super().n_parameters - self.hmm.transitions.arcs.n_free_parameters()

    def _trellis(self, scores: Tensor, inputs: Tensor | None) -> Trellis:
        """Node ``i * S + j`` is state ``j`` after ``i``."""
        n_states, (_, log_start, log_end) = self.hmm.n_states, self.hmm.transitions()
        triples = torch.arange((n_states + 1) * n_states**2, device=self.device)
        arcs = F.Arcs(triples // n_states, triples % n_states**2, self.log_trans.flatten())
        log_start = pad(log_start, (n_states**2, 0), value=-torch.inf)
        log_end = log_end.repeat(1, n_states + 1)
        return Trellis(scores.repeat(1, 1, n_states + 1), arcs, log_start, log_end)

    def _expect(self, batch: Batch, best_path: bool) -> tuple[Tensor, Statistics, Statistics]:
        trellis = self.own_trellis(batch)
        expected = F.expectations(*trellis, best_path=best_path, weights=batch.weights)
        scores, by_node, arc_counts, _ = expected
        occupancy = by_state(by_node, self.n_states)
        starts = wide(occupancy[:, 0]).sum(0, keepdim=True)
        transitions = Statistics(arcs=arc_counts.view_as(self.transitions.logits), start=starts)
        return scores, self.accumulate_all(batch.frames, occupancy, batch.lengths), transitions

    def _update_transitions(self, statistics: Statistics) -> None:
        self.transitions.update(statistics["arcs"], self.hmm.transitions.floor)
        self.hmm.transitions.start.update(statistics["start"], self.hmm.transitions.floor)

    def _batching(self) -> tuple[int, int | None, Check]:
        n_states, n_features, check = super()._batching()
        return n_states * (n_states + 1), n_features, check
