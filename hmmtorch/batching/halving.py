"""Retrying with smaller batches when a device's memory runs out."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch

B = TypeVar("B")
T = TypeVar("T")


def _halves(batch: Any) -> list[Any]:
    """Halve a named tuple that has ``lengths``, and a row per sequence in each array or list."""
    middle, kinds = len(batch.lengths) // 2, (torch.Tensor, np.ndarray, list)
    parts = [slice(middle), slice(middle, None)] if middle else [slice(None)]
    return [batch._make(x[part] if isinstance(x, kinds) else x for x in batch) for part in parts]


def with_halving(function: Callable[[list[B]], T], batches: list[B]) -> T:
    """Call ``function``, halving ``batches`` while memory runs out. It must be safe to retry."""
    while True:
        try:
            return function(batches)
        except torch.OutOfMemoryError:  # Its traceback holds the memory until this clause ends.
            before, batches = batches, [x for batch in batches for x in _halves(batch)]
            if len(batches) == len(before):
                raise
        warnings.warn("The GPU ran out of memory, so batches are halved as needed.", stacklevel=1)


def results_of(function: Callable[[B], T], batches: Iterable[B]) -> Iterator[T]:
    """Yield ``function`` of each batch in order, or of its parts if memory runs out."""
    for batch in batches:
        yield from with_halving(lambda parts: [*map(function, parts)], [batch])
