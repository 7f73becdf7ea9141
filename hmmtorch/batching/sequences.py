"""The forms in which a user may give sequences, and their checks."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.errors import InputError

Sequences = Sequence[Any] | NDArray[Any] | Tensor
"""A list of ``(T, D)`` or ``(T,)`` arrays or tensors, or one ``(B, T, D)`` array or tensor.
With ``lengths``, the sequences end to end as ``(frames, D)``, or padded as ``(B, T, D)``."""

Lengths = Sequence[int] | NDArray[Any] | Tensor | None


class Packed(Sequence[Tensor]):
    """Sequences that lie end to end in one tensor of ``frames``. An item is a view of it."""

    def __init__(self, frames: Tensor, lengths: NDArray[np.int64]) -> None:
        self.frames, self.lengths, self.ends = frames, lengths, lengths.cumsum()

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[own] for own in range(len(self))[index]]
        return self.frames[self.ends[index] - self.lengths[index] : self.ends[index]]

    def padded(self, indices: NDArray[np.int64], length: int) -> Tensor:
        """Some of the sequences as ``(B, length, ...)``, padded with their last frames."""
        ends = self.ends[indices, None]
        rows = np.minimum(ends - self.lengths[indices, None] + np.arange(length), ends - 1)
        return self.frames[torch.from_numpy(rows)]


def per_frame(name: str, values: Sequences, lengths: NDArray[np.int64]) -> Packed:
    """Arrays that go with the sequences, if each has a row for each of its sequence's frames."""
    parts = [torch.as_tensor(part) for part in values]
    for index, (part, length) in enumerate(zip(parts, lengths.tolist(), strict=True)):
        if part.shape != (shape := (length, *parts[0].shape[1:])):
            raise InputError(f"{name}[{index}] has shape {tuple(part.shape)}, but needs {shape}.")
    return Packed(torch.cat(parts), lengths)


def as_frames(sequence: Any, index: int, n_features: int | None = None) -> Tensor:
    if not isinstance(sequence, Tensor):
        try:
            masked = np.ma.is_masked(sequence)
            values = np.asarray(sequence.astype(float).filled(np.nan) if masked else sequence)
            values = values.astype(float) if values.dtype == object else values
            if not (values.flags.carray and values.dtype.isnative):
                values = values.astype(values.dtype.newbyteorder("="), order="C")
            sequence = torch.from_numpy(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"sequences[{index}] is not an array of numbers.") from error
    if sequence.is_complex():
        raise InputError(f"sequences[{index}] is not an array of numbers that are real.")
    shape = sequence.shape
    if len(shape) == 2 and shape[0] and shape[1] == n_features:
        return sequence
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(
            f"sequences[{index}] has shape {tuple(shape)}, but a sequence must be "
            "(frames, features) with at least one of each. For one sequence, pass [sequence]."
        )
    sequence = sequence.reshape(shape[0], -1)
    if n_features not in (None, sequence.shape[1]):
        raise InputError(
            f"sequences[{index}] has {sequence.shape[1]} features a frame, but {n_features} are "
            "expected. A sequence is (frames, features)."
        )
    return sequence


def pack(parts: list[Any], indices: NDArray[np.int64], width: int, filled: Any) -> Tensor:
    """Sequences end to end. If all are ``filled`` and joining them shows no fault, that saves
    checking each one."""
    masked = any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, parts)))
    if len(parts) > 1 and filled and not masked:
        with contextlib.suppress(RuntimeError, TypeError, ValueError):
            joined = torch.cat(parts) if isinstance(parts[0], Tensor) else np.concatenate(parts)
            return as_frames(joined, 0, width)
    checked = [as_frames(part, i, width) for part, i in zip(parts, indices.tolist(), strict=True)]
    return checked[0] if len(checked) == 1 else torch.cat(checked)


def lengths_of(sequences: Sequences) -> NDArray[np.int64]:
    """Stored features know their lengths, so they need not be read to be sorted."""
    if (
        isinstance(sequences, Tensor | np.ndarray)
        and sequences.ndim != 3
        and sequences.dtype != object
    ):
        raise InputError(
            f"sequences is one array of shape {tuple(sequences.shape)}. Pass [array] if it is one "
            "sequence, lengths= if it is several end to end, or list(array) if each row is one."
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
        raise InputError(
            "sequences holds single numbers. For one sequence, pass [sequence]."
        ) from error


def split(joined: Any, lengths: Lengths) -> Sequences:
    """Views of the sequences in one array. With no ``lengths``, they are as given."""
    if hasattr(joined, "iloc"):  # pandas would look rows up by their labels.
        joined = joined.to_numpy()
    if lengths is None:
        return joined
    sizes = np.asarray(lengths.cpu() if isinstance(lengths, Tensor) else lengths)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or not sizes.size or sizes.min() < 1:
        raise InputError("lengths must be a list of whole numbers, each at least 1.")
    try:
        whole = joined if isinstance(joined, Tensor) else np.asanyarray(joined)
    except ValueError as error:
        raise InputError("lengths goes with one array. A list of arrays needs none.") from error
    if whole.ndim == 3 and len(whole) == len(sizes) and sizes.max() <= whole.shape[1]:
        return [row[:size] for row, size in zip(whole, sizes.tolist(), strict=True)]
    if whole.ndim not in (1, 2) or len(whole) != sizes.sum():
        raise InputError(
            f"The {len(sizes)} lengths add up to {sizes.sum()} frames, but the array has shape "
            f"{tuple(whole.shape)}."
        )
    if isinstance(whole, Tensor):
        return whole.split(sizes.tolist())
    return np.split(whole, sizes.cumsum()[:-1].astype(np.int64))


def checked_weights(weights: Any, name: str = "sequence_weights") -> NDArray[np.float64]:
    """A weight counts repeats, and EM's guards count frames, so small weights are scaled up."""
    try:
        values = np.array(weights.tolist() if isinstance(weights, Tensor) else weights, np.float64)
    except (TypeError, ValueError):
        values = np.zeros(1)
    if values.ndim != 1 or not (np.isfinite(values).all() and values.any() and values.min() >= 0):
        raise InputError(f"{name} must be a list of numbers from 0 up, and not all 0.")
    return values / min(1.0, values[values > 0].mean())
