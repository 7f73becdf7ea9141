"""Strings in place of numbers: symbols, and the names of states."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmmtorch.batching.sequences import Packed, Sequences, as_array, as_frames, is_frame, lengths_of
from hmmtorch.errors import InputError


def checked_names(what: str, names: Iterable[str]) -> list[str]:
    """Validate that ``names`` are distinct strings, and list them. A set is sorted."""
    listed = list(names) if isinstance(names, Iterable) else []
    if not listed or not all(issubclass(x, str) for x in set(map(type, listed))):
        raise InputError(f"{what} must be one or more strings, not {str(names)[:60]}.")
    if len(set(listed)) < len(listed):
        twice = Counter(listed).most_common(1)[0][0]
        raise InputError(f"{what} has {twice!r} more than once. Pass a set.")
    return [*map(str, sorted(listed) if isinstance(names, set | frozenset) else listed)]


def flattened(sequences: Iterable[Any]) -> NDArray[Any] | None:
    """Join lists or strings of scalars into one object column. None for any other input."""
    if not set(map(type, sequences)) <= {list, tuple, str}:
        return None
    values = list(itertools.chain.from_iterable(sequences))
    single = all(issubclass(x, str | Number | None) for x in set(map(type, values)))
    return np.fromiter(values, object, len(values))[:, None] if single else None


def strings_among(values: NDArray[Any]) -> NDArray[np.bool_]:
    if len(kinds := {issubclass(x, str) for x in set(map(type, values.ravel().tolist()))}) == 1:
        return np.full(values.shape, kinds.pop())
    is_string = map(isinstance, values.flat, itertools.repeat(str))
    return np.fromiter(is_string, bool, values.size).reshape(values.shape)


def _rows(sequence: Any, index: int, n_features: int | None) -> NDArray[Any]:
    values = as_array(list(sequence) if isinstance(sequence, str) else sequence, object)
    return values.reshape(as_frames(np.zeros(values.shape), index, n_features).shape)


def has_text(sequences: Sequences) -> bool:
    """Whether the first sequence is a string, or holds any."""
    if isinstance(sequences, str):
        raise InputError("sequences is one string. For one sequence, pass [sequence].")
    if not isinstance(sequences, list | tuple | np.ndarray) or not len(sequences):
        return False
    first = sequences[0].to_numpy() if is_frame(sequences[0]) else sequences[0]
    if isinstance(first, list | tuple | np.ndarray):
        numeric = getattr(getattr(first, "dtype", None), "kind", "O") in "biufc"
        return not numeric and any(isinstance(x, str) for x in np.ravel(np.array(first, object)))
    return isinstance(first, str)


def frame_namer(
    what: str, lengths: NDArray[np.int64], numbers: NDArray[np.int64] | None = None
) -> Callable[[int], str]:
    """A function that names a concatenated row's sequence and frame, for error messages."""

    def name(row: int) -> str:
        index = lengths.cumsum().searchsorted(row, "right")
        number = index if numbers is None else numbers[index]
        return f"{what}[{number}], frame {row - lengths[:index].sum()}"

    return name


def encoded(sequences: Sequences, encode: Callable[..., Any], n_features: int | None) -> Sequences:
    """``sequences`` after ``encode`` has replaced their strings by numbers."""
    lengths = lengths_of(sequences)
    table = flattened(sequences) if lengths.all() and n_features == 1 else None
    if table is None:
        width = _rows(sequences[0], 0, n_features).shape[1]
        table = np.concatenate([_rows(x, i, width) for i, x in enumerate(sequences)])
    if (numbers := encode(table, where := frame_namer("sequences", lengths))) is not None:
        return Packed(as_frames(numbers, 0), lengths)
    for row, column in np.argwhere(strings_among(table))[:1]:
        name, _, frame = where(row).partition(", ")
        raise InputError(
            f"{name} is not an array of numbers: {frame} has {table[row, column]!r}. Only "
            "Categorical takes strings."
        )
    return Packed(as_frames(table, 0), lengths)
