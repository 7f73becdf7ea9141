"""Additive sufficient statistics."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor


class Statistics(dict[str, Any]):
    """Named float64 sums over frames. A value is a tensor, or a nested ``Statistics``.

    Statistics of different data, accumulated under the same parameters, can be added and scaled. So
    a corpus can be streamed or sharded, and a weighted criterion is a weighted sum.
    """

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics({name: value + other[name] for name, value in self.items()})

    def __mul__(self, weight: float) -> "Statistics":
        return Statistics({name: value * weight for name, value in self.items()})

    @staticmethod
    def total(parts: Iterable["Statistics"]) -> "Statistics":
        """The sum of one or more ``parts``, consumed one at a time to save memory."""
        remaining = iter(parts)
        return sum(remaining, next(remaining))

    def tensors(self) -> Iterator[Tensor]:
        """Every tensor, in a fixed order."""
        for value in self.values():
            yield from value.tensors() if isinstance(value, Statistics) else [value]
