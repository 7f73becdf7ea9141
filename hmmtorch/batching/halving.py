"""Going on with smaller batches when a device's memory runs out."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch

B = TypeVar("B")
T = TypeVar("T")


def _halves(batch: Any) -> list[Any]:
    """Of a named tuple with ``lengths``, whose arrays and lists have a row for each sequence."""
    middle, kinds = len(batch.lengths) // 2, (torch.Tensor, np.ndarray, list)
    parts = [slice(middle), slice(middle, None)] if middle else [slice(None)]
    return [batch._make(x[part] if isinstance(x, kinds) else x for x in batch) for part in parts]


def with_halving(function: Callable[[list[B]], T], batches: list[B]) -> T:
    """``function`` of ``batches``, or of their parts. It must be able to start again."""
    while True:
        try:
            return function(batches)
        except torch.OutOfMemoryError:  # Its traceback holds the memory until this clause ends.
            before, batches = batches, [x for batch in batches for x in _halves(batch)]
            if len(batches) == len(before):
                raise
        warnings.warn("The GPU ran out of memory, so batches are halved as needed.", stacklevel=1)


def results_of(function: Callable[[B], T], batches: Iterable[B]) -> Iterator[T]:
    """``function`` of each batch, or of each of its parts, in order."""
    for batch in batches:
        yield from with_halving(lambda parts: [*map(function, parts)], [batch])
