"""Emissions over a finite alphabet."""

from typing import Any, Self

import torch
from torch import Tensor

from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.probabilities import Probabilities, check_probabilities
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_count, check_number


class Categorical(Emission):
    """A table of symbol probabilities for each state. A frame is one symbol, from 0.

    Args:
        probability_floor: The least probability that EM gives a symbol, so that one unseen in
            training does not make a sequence impossible.
    """

    def __init__(self, n_states: int, n_symbols: int, *, probability_floor: float = 1e-6) -> None:
        super().__init__(n_states, n_features=1)
        self.n_symbols = check_count("n_symbols", n_symbols)
        self.probability_floor = check_number("probability_floor", probability_floor, maximum=1)
        self.table = Probabilities(torch.randn(n_states, n_symbols).exp())

    @classmethod
    def from_parameters(cls, probabilities: Any, **options: Any) -> Self:
        """A float64 module with the given table, ``(n_states, n_symbols)``."""
        shape = torch.as_tensor(probabilities).shape
        if len(shape) != 2:
            raise InputError(f"probabilities must be (n_states, n_symbols), not {tuple(shape)}.")
        emission = cls(*shape, **options).double()
        emission.table.assign(check_probabilities("probabilities", probabilities, tuple(shape)))
        emission.initialized = True
        return emission

    @property
    def probabilities(self) -> Tensor:
        """``(total_states, n_symbols)``."""
        return self.table().exp()

    def forward(self, frames: Tensor) -> Tensor:
        return torch.embedding(self.table().T.contiguous(), frames[..., 0].long())

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        table = self.table().unflatten(0, (self.n_models, -1)).mT.flatten(0, 1)
        return torch.embedding(table, self._rows(frames, models))

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return Statistics(counts=self._count(frames[..., 0].long(), occupancy, 1)[0])

    def accumulate_own(self, frames: Tensor, occupancy: Tensor, models: Tensor) -> Statistics:
        counts = self._count(self._rows(frames, models), occupancy, self.n_models)
        return Statistics(counts=counts.flatten(0, 1))

    def update(self, statistics: Statistics) -> None:
        self.table.update(statistics["counts"], self.probability_floor)

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        symbols = frames[..., 0].double()
        faulty = ~((symbols >= 0) & (symbols < self.n_symbols) & (symbols == symbols.round()))
        if not faulty.any():
            return None
        value = symbols[faulty][0]
        return faulty, f"{value:g} is not a symbol from 0 to {self.n_symbols - 1}."

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.multinomial(self.probabilities[states], 1, generator=generator)

    def reset(self, frames: Tensor) -> None:
        ones = self.table.logits.new_ones(1, len(frames), 1)
        counts = self._count(frames.T.long(), ones, 1)[0]
        self.table.assign((counts + 1).expand_as(self.table.logits))

    def partition(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        """Symbols have no distances, so each is shared out among the states at random."""
        shares = torch.randn(self.n_symbols, self.n_states, generator=generator).softmax(1)
        return shares.to(frames.device)[frames[:, 0].long()]

    def _rows(self, frames: Tensor, models: Tensor) -> Tensor:
        return frames[..., 0].long() + self.n_symbols * models[:, None]

    def _count(self, rows: Tensor, occupancy: Tensor, n_tables: int) -> Tensor:
        """Sums of ``occupancy`` by row, as ``(n_tables, states, n_symbols)``."""
        mass = occupancy.flatten(0, 1).double()
        counts = mass.new_zeros(n_tables * self.n_symbols, mass.shape[1])
        return counts.index_add_(0, rows.flatten(), mass).unflatten(0, (n_tables, -1)).mT
