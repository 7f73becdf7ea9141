"""Emissions over a finite alphabet."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hmmtorch.batching.names import checked_names, strings_among
from hmmtorch.devices import wide
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.probabilities import Probabilities, as_float64
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_count, check_number


def _rows(symbols: Tensor, n_symbols: int, models: Tensor | None) -> Tensor:
    return symbols if models is None else symbols + n_symbols * models[:, None]


def look_up(tables: Tensor, symbols: Tensor, models: Tensor | None) -> Tensor:
    """The entries ``(B, T, S)`` of ``(B, T)`` symbols in tables ``(models or 1, S, symbols)``."""
    rows = _rows(symbols, tables.shape[2], models)
    return torch.embedding(tables.mT.flatten(0, 1).contiguous(), rows)


def count_symbols(
    shape: Sequence[int], symbols: Tensor, occupancy: Tensor, models: Tensor | None
) -> Tensor:
    """Sum ``occupancy`` ``(B, T, S)`` by symbol, into ``shape`` ``(models or 1, S, symbols)``."""
    (n_tables, n_states, n_symbols), mass = shape, wide(occupancy.flatten(0, 1))
    counts = mass.new_zeros(n_tables * n_symbols, n_states)
    counts.index_add_(0, _rows(symbols, n_symbols, models).flatten(), mass)
    return counts.unflatten(0, (n_tables, -1)).mT


def with_table(kind: Any, probabilities: Any, options: dict[str, Any]) -> Any:
    """Build float64 emissions of the class ``kind`` from a table of probabilities."""
    shape = tuple(as_float64(probabilities).shape)
    if len(shape) != 2:
        raise InputError(f"probabilities must be 2-D with one row per state, not shape {shape}.")
    emission = kind(*shape, **options).double()
    emission.probabilities = probabilities
    return emission


class Categorical(Emission):
    """A table of symbol probabilities per state. A frame is one symbol: an integer, or a string.

    Args:
        n_states: The number of states.
        n_symbols: The alphabet size. Symbols run from 0 to ``n_symbols - 1``. By default, one
            more than there are ``symbols``.
        symbols: The distinct strings that symbols 0, 1, ... stand for. If ``n_symbols`` is larger
            than their number, the last symbol stands for every other string. By default, the
            strings in the first training data, sorted.
        probability_floor: The minimum probability of a symbol in EM, so that one unseen in
            training does not make a sequence impossible.

    Example:
        >>> import torch, hmmtorch as ht
        >>> emissions = ht.Categorical.from_parameters([[0.7, 0.2, 0.1], [0.1, 0.1, 0.8]])
        >>> emissions(torch.tensor([[[0], [2], [1]]])).argmax(-1)
        tensor([[0, 1, 0]])
    """

    _discrete = True
    known_symbols: list[str] | None = None

    def __init__(
        self,
        n_states: int,
        n_symbols: int | None = None,
        *,
        symbols: Iterable[str] | None = None,
        probability_floor: float = 1e-6,
    ) -> None:
        super().__init__(n_states, n_features=1)
        self.known_symbols = None if symbols is None else checked_names("symbols", symbols)
        if n_symbols is None and self.known_symbols:
            n_symbols = len(self.known_symbols) + 1
        self.n_symbols = check_count("n_symbols", n_symbols, minimum=len(self.known_symbols or [0]))
        self.probability_floor = check_number("probability_floor", probability_floor, maximum=1)
        self.check_size(self.n_symbols)
        self.table = Probabilities(torch.randn(n_states, self.n_symbols).exp())

    def settings(self) -> dict[str, Any]:
        unset = type(self).__init__ is Categorical.__init__ and not self.known_symbols
        return {x: y for x, y in super().settings().items() if not (unset and x == "symbols")}

    def __getattr__(self, name: str) -> Any:
        # Not a property, since a subclass may have its own use for the name.
        return self.known_symbols if name == "symbols" else super().__getattr__(name)

    @classmethod
    def stack(cls, emissions: Sequence[Self]) -> Self:
        if any(x.known_symbols != emissions[0].known_symbols for x in emissions):
            raise InputError("The HMMs cannot be stacked: give them all the same symbols=.")
        return super().stack(emissions)

    @classmethod
    def from_parameters(cls, probabilities: Any, **options: Any) -> Self:
        """A float64 module from ``probabilities`` ``(n_states, n_symbols)`` and constructor
        ``options``."""
        return with_table(cls, probabilities, options)

    @property
    def probabilities(self) -> Tensor:
        """The symbol probabilities, ``(total_states, n_symbols)``."""
        return self.table().exp()

    @probabilities.setter
    def probabilities(self, values: Any) -> None:
        self.table.set("probabilities", values)
        self.initialized = True

    def forward(self, frames: Tensor) -> Tensor:
        return look_up(self._tables(None), frames[..., 0].long(), None)

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        return look_up(self._tables(models), frames[..., 0].long(), models)

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return self._count(frames, occupancy, None)

    def accumulate_own(self, frames: Tensor, occupancy: Tensor, models: Tensor) -> Statistics:
        return self._count(frames, occupancy, models)

    def update(self, statistics: Statistics) -> None:
        self.table.update(statistics["counts"], self.probability_floor)

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        symbols = wide(frames[..., 0])
        faulty = ~((symbols >= 0) & (symbols < self.n_symbols) & (symbols == symbols.round()))
        if not faulty.any():
            return None
        if (value := symbols[faulty][0]).isnan():
            return super().find_faults(frames)
        return faulty, f"{value:g} is not a symbol from 0 to {self.n_symbols - 1}."

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.multinomial(self.probabilities[states], 1, generator=generator)

    def reset(self, frames: Tensor) -> None:
        ones = self.table.logits.new_ones(1, len(frames), 1)
        counts = self._count(frames[None], ones, None)["counts"]
        self.table.assign((counts + 1).expand_as(self.table.logits))

    def partition(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        # Symbols have no distances to cluster by, so each gets a random soft assignment to states.
        shares = torch.randn(self.n_symbols, self.n_states, generator=generator).softmax(1)
        return shares.to(frames.device)[frames[:, 0].long()]

    def encode_text(self, table: Any, where: Callable[[int], str]) -> Any:
        rows = strings_among(table).nonzero()[0]
        strings = (table[:, 0] if len(rows) == len(table) else table[rows, 0]).tolist()
        if len(rows) and self.known_symbols is None:
            if self.initialized:
                first = where(int(rows[0]))
                raise InputError(f"{first}: to read {strings[0]!r}, give Categorical symbols=.")
            if (count := len(distinct := set(strings))) > self.n_symbols:
                raise InputError(f"The data has {count} strings, but n_symbols={self.n_symbols}.")
            self.known_symbols = checked_names("symbols", distinct)
        numbers = dict(zip(self.known_symbols or (), itertools.count()))
        unknown = self.n_symbols - 1 if len(numbers) < self.n_symbols else -1
        found = np.fromiter(map(numbers.get, strings, itertools.repeat(unknown)), int, len(rows))
        for row in rows[found < 0][:1].tolist():
            raise InputError(
                f"{where(row)}: {table[row, 0]!r} is not among the symbols. For any other "
                f"string to be accepted, use n_symbols={self.n_symbols + 1}."
            )
        if len(rows) == len(table):
            return found[:, None]
        table[rows, 0] = found
        return None

    def marginal_cdf(self, frames: Tensor) -> Tensor:
        below = torch.nn.functional.pad(wide(self.probabilities).cumsum(1), (1, 0)).T
        n_at_most = (frames[..., 0].nan_to_num(0).floor() + 1).clamp(0, self.n_symbols)
        return below[n_at_most.long(), :, None]

    def means_by_state(self) -> Tensor:
        probs = self.probabilities
        return probs @ torch.arange(self.n_symbols).to(probs)[:, None]

    def _tables(self, models: Tensor | None) -> Tensor:
        return self.table().unflatten(0, (1 if models is None else self.n_models, -1))

    def _count(self, frames: Tensor, occupancy: Tensor, models: Tensor | None) -> Statistics:
        shape = 1 if models is None else self.n_models, occupancy.shape[2], self.n_symbols
        counts = count_symbols(shape, frames[..., 0].long(), occupancy, models)
        return Statistics(counts=counts.flatten(0, 1))
