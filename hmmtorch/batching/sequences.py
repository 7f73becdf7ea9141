"""The accepted input formats for sequences, and their validation."""

import contextlib
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from hmmtorch.errors import InputError

Sequences = Sequence[Any] | NDArray[Any] | Tensor
"""A list of ``(T, D)`` or ``(T,)`` arrays or tensors, or one ``(B, T, D)`` array or tensor.
With ``lengths``, the sequences concatenated as ``(frames, D)``, or padded as ``(B, T, D)``."""

Values = ArrayLike | Tensor
"""Numbers in any array, tensor, data frame or nested list."""

Lengths = Sequence[int] | NDArray[Any] | Tensor | None


class Packed(Sequence[Tensor]):
    """Sequences concatenated in one tensor of ``frames``. An item is a view of it."""

    def __init__(self, frames: Tensor, lengths: NDArray[np.int64]) -> None:
        self.frames, self.lengths, self.ends = frames, lengths, lengths.cumsum()

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return self.frames[self.ends[index] - self.lengths[index] : self.ends[index]]

    def padded(self, indices: NDArray[np.int64], length: int) -> Tensor:
        """Some of the sequences as ``(B, length, ...)``, padded with their last frames."""
        ends = self.ends[indices, None]
        rows = np.minimum(ends - self.lengths[indices, None] + np.arange(length), ends - 1)
        return self.frames[torch.from_numpy(rows)]


def per_frame(name: str, values: Sequences, lengths: NDArray[np.int64]) -> Packed:
    """Pack per-frame arrays, such as states or inputs, checking that each has one row per frame."""
    if isinstance(values, Packed) and np.array_equal(values.lengths, lengths):
        return values
    parts = [torch.as_tensor(x if isinstance(x, Tensor) else as_array(x).copy()) for x in values]
    for index, (part, length) in enumerate(zip(parts, lengths.tolist(), strict=True)):
        if part.shape != (shape := (length, *parts[0].shape[1:])):
            raise InputError(f"{name}[{index}] has shape {tuple(part.shape)}, but needs {shape}.")
    return Packed(torch.cat(parts), lengths)


def is_frame(values: Any) -> bool:
    """Return True for a data frame, a column of one or a column's values, of pandas or polars."""
    return hasattr(values, "to_numpy")


def as_array(values: Any, dtype: type | None = None) -> NDArray[Any]:
    """Convert to a NumPy array, with NaN for masked entries and pandas' missing values."""
    if isinstance(values, Tensor):
        values = values.numpy(force=True)
    elif is_frame(values):
        # polars would turn dates into numbers.
        for name, kind in values.schema.items() if hasattr(type(values), "schema") else ():
            if kind.is_temporal():
                raise InputError(f"The column {name!r} holds dates or times. Drop it.")
        values = values.to_numpy()
    elif isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values, dtype)
    if array.dtype == object and "pandas" in sys.modules:
        return np.where(sys.modules["pandas"].isna(array), np.nan, array)
    return array


def as_frames(
    sequence: Any, index: int, n_features: int | None = None, name: str = "sequences"
) -> Tensor:
    if not isinstance(sequence, Tensor):
        try:
            values = as_array(sequence)
            values = values.astype(float) if values.dtype == object else values
            if not (values.flags.carray and values.dtype.isnative):
                values = values.astype(values.dtype.newbyteorder("="), order="C")
            sequence = torch.from_numpy(values)
        except (TypeError, ValueError) as error:
            reason = f" {error}" * isinstance(error, InputError)
            raise InputError(f"{name}[{index}] is not an array of numbers.{reason}") from error
    if sequence.is_complex():
        raise InputError(f"{name}[{index}] is not an array of numbers: it is complex, not real.")
    shape = sequence.shape
    if len(shape) == 2 and shape[0] and shape[1] == n_features:
        return sequence
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(
            f"{name}[{index}] has shape {tuple(shape)}, but a sequence must be "
            "(frames, features) with at least one of each. For one sequence, pass [sequence]."
        )
    sequence = sequence.reshape(shape[0], -1)
    if n_features not in (None, sequence.shape[1]):
        raise InputError(
            f"{name}[{index}] has {sequence.shape[1]} features per frame, but {n_features} are "
            "expected. A sequence is (frames, features)."
        )
    return sequence


def pack(parts: list[Any], indices: NDArray[np.int64], width: int, non_empty: Any) -> Tensor:
    """Concatenate sequences. If all are ``non_empty`` and the result is valid, they need not be
    checked one by one."""
    special = any(issubclass(x, np.ma.MaskedArray) or is_frame(x) for x in set(map(type, parts)))
    if len(parts) > 1 and non_empty and not special:
        with contextlib.suppress(RuntimeError, TypeError, ValueError):
            joined = torch.cat(parts) if isinstance(parts[0], Tensor) else np.concatenate(parts)
            return as_frames(joined, 0, width)
    checked = [as_frames(part, i, width) for part, i in zip(parts, indices.tolist(), strict=True)]
    return checked[0] if len(checked) == 1 else torch.cat(checked)


def lengths_of(sequences: Sequences) -> NDArray[np.int64]:
    """Each sequence's length. Cached features have ``lengths``, so they are not read for this."""
    array = sequences if isinstance(sequences, Tensor | np.ndarray) else None
    if array is not None and array.ndim != 3 and array.dtype != object:
        raise InputError(
            f"sequences is one array of shape {tuple(array.shape)}. Pass [array] if it is one "
            "sequence, lengths= if it is several concatenated, or list(array) if each row is one."
        )
    if not hasattr(sequences, "__len__") or not len(sequences):
        raise InputError("sequences must be a list of at least one (frames, features) array.")
    if hasattr(sequences, "lengths"):
        return np.asarray(sequences.lengths, np.int64)
    try:
        # A tensor's len() is written in Python, and takes five times as long.
        sizes = [x.shape[0] if isinstance(x, Tensor) else len(x) for x in sequences]
        return np.array(sizes, np.int64)
    except (IndexError, TypeError) as error:
        message = "sequences holds single numbers. For one sequence, pass [sequence]."
        raise InputError(message) from error


def split(joined: Any, lengths: Lengths) -> Sequences:
    """Split a concatenated or padded array into views. With no ``lengths``, return it as it is."""
    if is_frame(joined):  # Its items are not its rows.
        joined = as_array(joined)
    if lengths is None:
        return joined
    sizes = np.asarray(lengths.cpu() if isinstance(lengths, Tensor) else lengths)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or not sizes.size or sizes.min() < 1:
        raise InputError(f"lengths must be a list of integers of at least 1, not {sizes}.")
    joined = list(joined) if isinstance(joined, str) else joined
    try:
        data = joined if isinstance(joined, Tensor) else np.asanyarray(joined)
    except ValueError as error:
        raise InputError("lengths is for a single array. Omit it for a list of arrays.") from error
    if data.ndim == 3 and len(data) == len(sizes) and sizes.max() <= data.shape[1]:
        return [row[:size] for row, size in zip(data, sizes.tolist(), strict=True)]
    if data.ndim not in (1, 2) or len(data) != sizes.sum():
        total = f"The {len(sizes)} lengths add up to {sizes.sum()} frames"
        raise InputError(f"{total}, but the array has shape {tuple(data.shape)}.")
    if isinstance(data, Tensor):
        return data.split(sizes.tolist())
    return np.split(data, sizes.cumsum()[:-1].astype(np.int64))


def checked_weights(weights: Any, name: str = "sequence_weights") -> NDArray[np.float64]:
    """Validate weights. If the positive ones average under 1 they are scaled up to that, because a
    weight is a repeat count and EM's minimum-count thresholds are in frames."""
    try:
        values = as_array(weights.tolist() if isinstance(weights, Tensor) else weights, float)
    except (TypeError, ValueError):
        values = np.zeros(1)
    if values.ndim != 1 or not (np.isfinite(values).all() and values.any() and values.min() >= 0):
        raise InputError(f"{name} must be a list of finite, non-negative weights, not all zero.")
    return values / min(1.0, values[values > 0].mean())
