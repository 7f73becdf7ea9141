"""Transitions as a list of arcs, for more states than a matrix could hold."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.devices import at_least_float32, clamp_positive, to_device, wide
from hmmtorch.errors import InputError, check_count, check_indices
from hmmtorch.functional.graphs import Arcs
from hmmtorch.kernels.arcs import incoming
from hmmtorch.kernels.sampling import walk_back
from hmmtorch.models.transitions.base import Graph, Transitions, check_n_states


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocoo") or getattr(matrix, "layout", torch.strided) != torch.strided


def _entries(matrix: Any, n_states: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of a checked matrix's positive probabilities."""
    from scipy.sparse import coo_array

    if isinstance(matrix, Tensor):
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        matrix = coo_array((entries.values().double(), tuple(entries.indices())), entries.shape)
    table = coo_array(matrix, dtype=float, copy=True)
    if table.shape != (shape := (n_states, n_states)):
        raise InputError(f"transition_probs must have shape {shape}, not {table.shape}.")
    table.sum_duplicates()
    table.eliminate_zeros()
    if not (table.data > 0).all():
        raise InputError("transition_probs holds a negative number or NaN.")
    sums = np.bincount(table.row, table.data, n_states)
    for row in np.flatnonzero(~(abs(sums - 1) < 1e-4))[:1]:
        raise InputError(f"Row {row} of transition_probs sums to {sums[row]:.6g}, not to 1.")
    return torch.tensor(table.row).long(), torch.tensor(table.col).long(), torch.tensor(table.data)


class _ArcProbabilities(nn.Module):
    """Like ``Probabilities``, but normalised over the arcs that share a source."""

    sources: Tensor
    targets: Tensor

    def __init__(self, n_states: int, n_arcs: int) -> None:
        super().__init__()
        self.n_states, self.logits = n_states, nn.Parameter(torch.zeros(1, n_arcs))
        for name in ("sources", "targets"):
            self.register_buffer(name, torch.zeros(n_arcs, dtype=torch.int64))

    def check_loaded(self) -> None:
        check_indices("arcs", torch.cat([self.sources, self.targets]), self.n_states)

    def _by_source(self, values: Tensor, how: str) -> Tensor:
        totals = values.new_zeros(self.n_states)
        totals = totals.scatter_reduce(0, self.sources, values[0], how, include_self=False)
        return totals[self.sources]

    def forward(self) -> Tensor:
        logits = at_least_float32(self.logits)
        logits = logits - self._by_source(logits.detach(), "amax")
        return logits - self._by_source(logits.exp(), "sum").log()

    @torch.no_grad()
    def update(self, counts: Tensor, floor: float) -> None:
        counts = counts.relu()
        totals, current = self._by_source(counts, "sum"), wide(self()).exp()
        estimate = (counts / totals).maximum(current.clamp(max=floor))
        self.logits.copy_(clamp_positive(estimate.where(totals > 0, current)).log())

    def n_free_parameters(self) -> int:
        return len(self.sources) - self.n_states


class SparseTransitions(Transitions):
    """One model's transitions as a list of arcs. Every state has at least one outgoing arc."""

    kind = "sparse transition_probs"
    arcs: Any

    def __init__(self, n_states: int, n_arcs: int, floor: float) -> None:
        super().__init__(n_states, 1, floor)
        self.width, self.n_arcs = None, self._check_size(check_count("n_arcs", n_arcs))
        self.arcs = _ArcProbabilities(n_states, n_arcs)

    @classmethod
    def of(cls, matrix: Any, start: Tensor, final: Tensor, floor: float, **_: Any) -> Transitions:
        return cls(len(start), 1, floor).double()._fill(matrix, start, final)

    @torch.no_grad()
    def set_matrix(self, matrix: Any) -> None:
        entries, old = _entries(matrix, self.n_states), self.arcs.logits
        if len(entries[0]) != self.n_arcs:
            self.n_arcs = len(entries[0])
            self.arcs = _ArcProbabilities(self.n_states, self.n_arcs).to(old)
            self.arcs.requires_grad_(old.requires_grad)
        self.arcs.sources.copy_(entries[0])
        self.arcs.targets.copy_(entries[1])
        self.arcs.logits.copy_(to_device(entries[2].log(), old.device))

    def probabilities(self) -> Tensor:
        places, shape = torch.stack([self.arcs.sources, self.arcs.targets]), [self.n_states] * 2
        matrix = torch.sparse_coo_tensor(places, self.arcs()[0].exp(), shape, check_invariants=True)
        return matrix.coalesce()

    def log_matrix(self) -> Tensor:
        weights = self.arcs()[0]
        matrix = weights.new_full([check_n_states(self.n_states)] * 2, -math.inf)
        return matrix.index_put((self.arcs.sources, self.arcs.targets), weights)[None]

    def like_arcs(self, matrix: Tensor, fill: float) -> Tensor:
        return matrix[self.arcs.sources, self.arcs.targets]

    def forward(self, models: Tensor | None = None) -> Graph:
        log_weights, log_start, log_end = super().forward()
        assert isinstance(log_weights, Tensor)
        return Graph(Arcs(self.arcs.sources, self.arcs.targets, log_weights), log_start, log_end)

    def _permute_arcs(self, order: Tensor) -> None:
        for ends in (self.arcs.sources, self.arcs.targets):
            ends.copy_(order.argsort()[ends])

    @torch.no_grad()
    def sample(self, models: Tensor, lengths: Tensor, inputs: Any, generator: Any) -> Tensor:
        if not self.final.all():
            return super().sample(models, lengths, inputs, generator)
        # With nothing to condition on, it needs no trellis: walk back over the reversed arcs.
        size, n_frames = self.n_states, int(lengths.max())
        reversed_ends = self.arcs.targets[None], self.arcs.sources[None]
        arcs, _ = incoming(*reversed_ends, self.arcs(), size, size)
        firsts = torch.multinomial(self.start().exp(), len(lengths), True, generator=generator)
        uniform = torch.rand(1, len(lengths), n_frames, generator=generator, device=lengths.device)
        rows = arcs.log_weights.new_zeros(1, 1, size)
        return walk_back(rows, arcs, firsts, lengths.max()[None], wide(uniform))[0].flip(1)
