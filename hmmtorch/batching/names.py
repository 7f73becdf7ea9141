"""Strings in place of numbers: symbols, and the names of states."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmmtorch.batching.sequences import Packed, Sequences, as_array, as_frames, lengths_of
from hmmtorch.errors import InputError


def checked_names(what: str, names: Iterable[str]) -> list[str]:
    """Distinct strings, in the order given. A set has no order, so it is sorted."""
    listed = list(names) if isinstance(names, Iterable) else []
    if not listed or not all(isinstance(x, str) for x in listed):
        raise InputError(f"{what} must be one or more strings, not {str(names)[:60]}.")
    seen: set[str] = set()
    for name in listed:
        if name in seen:
            raise InputError(f"{what} has {name!r} twice. Pass sorted(set(...)).")
        seen.add(name)
    return [*map(str, sorted(listed) if isinstance(names, set | frozenset) else listed)]


def _objects(sequence: Any) -> NDArray[Any]:
    values = np.array(list(sequence) if isinstance(sequence, str) else as_array(sequence, object))
    return values.astype(object, copy=False).reshape(len(values), -1 if values.size else 1)


def has_text(sequences: Sequences) -> bool:
    """Whether the first sequence is a string, or holds any."""
    if isinstance(sequences, str):
        raise InputError("sequences is one string. For one sequence, pass [sequence].")
    if not isinstance(sequences, list | tuple | np.ndarray) or not len(sequences):
        return False
    first = sequences[0]
    if isinstance(first, list | tuple | np.ndarray) or hasattr(first, "iloc"):
        numeric = getattr(getattr(first, "dtype", None), "kind", "O") in "biufc"
        return not numeric and any(isinstance(x, str) for x in np.ravel(np.array(first, object)))
    return isinstance(first, str)


def frame_namer(what: str, lengths: NDArray[np.int64], numbers: Any = None) -> Callable[[int], str]:
    """For messages: the sequence and frame of each row of the concatenated sequences."""

    def name(row: int) -> str:
        index = lengths.cumsum().searchsorted(row, "right")
        number = index if numbers is None else numbers[index]
        return f"{what}[{number}], frame {row - lengths[:index].sum()}"

    return name


def encoded(sequences: Sequences, encode: Callable[..., None], n_features: int | None) -> Sequences:
    """``sequences`` after ``encode`` has replaced their strings by numbers."""
    lengths, parts = lengths_of(sequences), [*map(_objects, sequences)]
    width = n_features or parts[0].shape[1]
    for index, part in enumerate(parts):
        if not len(part) or part.shape[1] != width:
            as_frames(np.zeros(part.shape), index, width)  # It raises.
    table, where = np.concatenate(parts), frame_namer("sequences", lengths)
    encode(table, where)
    for row, column in np.argwhere(np.frompyfunc(lambda x: isinstance(x, str), 1, 1)(table))[:1]:
        name, _, frame = where(row).partition(", ")
        raise InputError(
            f"{name} is not an array of numbers: {frame} has {table[row, column]!r}. Only "
            "Categorical takes strings."
        )
    return Packed(as_frames(table, 0), lengths)
