"""Validation of the per-frame arguments ``states`` and ``inputs``."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from hmmtorch.batching.columns import by_name
from hmmtorch.batching.names import flattened, frame_namer
from hmmtorch.batching.sequences import (
    Lengths,
    Packed,
    Sequences,
    as_array,
    as_frames,
    is_frame,
    split,
)
from hmmtorch.devices import to_supported_dtype
from hmmtorch.errors import InputError


def _one_per_frame(name: str, values: Any, given: Lengths, lengths: NDArray[np.int64]) -> list[Any]:
    if given is not None and isinstance(values, list | tuple) and len(values) == lengths.sum():
        values = as_array(values, object)  # NumPy would turn a None among strings into "None".
    values = as_array(values) if is_frame(values) else values
    if given is not None and getattr(values, "ndim", 0) == 2 and len(values) < lengths.sum():
        values = values[..., None]  # Padded.
    try:
        parts = list(split(values, None if given is None else lengths))
    except (InputError, TypeError) as error:
        raise InputError(f"{name} must be laid out like the sequences. {error}") from None
    if len(parts) != len(lengths):
        hint = f" For one sequence, pass [{name}]." * (len(lengths) == 1)
        raise InputError(f"There are {len(lengths)} sequences but {len(parts)} {name}.{hint}")
    if set(map(type, parts)) == {list} and [*map(len, parts)] == lengths.tolist():
        return parts
    for index, (part, length) in enumerate(zip(parts, lengths.tolist(), strict=True)):
        size = len(part) if hasattr(part, "__len__") and getattr(part, "ndim", 1) > 0 else 0
        if size != length and not (part is None and name == "states"):
            raise InputError(
                f"{name}[{index}], frame {min(size, length)}: there are {size} rows, but "
                f"sequences[{index}] needs {length}, one for each frame."
            )
    return parts


def checked_inputs(
    inputs: Sequences | None, given: Lengths, lengths: NDArray[np.int64], model: Any
) -> Packed | None:
    """Validate ``inputs`` against the sequences' ``lengths``. ``given`` is the user's lengths=."""
    n_inputs = model._n_inputs
    if inputs is None and n_inputs:
        raise InputError(f"This HMM needs inputs=, an array (frames, {n_inputs}) per sequence.")
    if inputs is None:
        return None
    if not n_inputs:
        raise InputError(
            "inputs need an HMM with transition_inputs, Regression emissions for real values, "
            "or emissions of your own that set n_appended."
        )
    inputs = by_name(inputs, model.column_names.get("inputs"), "inputs")
    parts = _one_per_frame("inputs", inputs, given, lengths)
    parts = [as_frames(x, i, n_inputs, "inputs") for i, x in enumerate(parts)]
    table = torch.cat([to_supported_dtype(x, model.device) for x in parts])
    for row in (~table.isfinite().all(1)).nonzero()[:1, 0].tolist():
        raise InputError(f"{frame_namer('inputs', lengths)(row)}: it holds NaN or infinity.")
    return Packed(table, lengths)


def known_states(states: Sequences, given: Lengths, lengths: NDArray[np.int64]) -> NDArray[Any]:
    """All the frames' states, concatenated. They are numbers or, if any is a string, objects."""
    parts, sequences = [], _one_per_frame("states", states, given, lengths)
    if (column := flattened(sequences)) is not None:
        return column[:, 0]
    for index, part in enumerate(sequences):
        part = [-1] * lengths[index] if part is None else [*part] if isinstance(part, str) else part
        listed = isinstance(part, list | tuple)
        parts.append(values := as_array(part, object if listed else None))
        if values.size != len(values):
            raise InputError(f"states[{index}] has shape {values.shape}, not one state per frame.")
    kind = object if any(x.dtype.kind not in "biuf" for x in parts) else None
    return np.concatenate([x.astype(kind or x.dtype).ravel() for x in parts])


def names_among(states: NDArray[Any]) -> set[str]:
    values = set(states.tolist()) if states.dtype == object else set()
    return {x for x in values if isinstance(x, str)} - {"-1"}  # NumPy may turn -1 into "-1".


def numbered(
    states: NDArray[Any], names: list[str] | None, n_states: int, lengths: NDArray[np.int64]
) -> Packed:
    """The result of :func:`known_states` as checked numbers, with -1 for None and NaN."""
    numbers, values = {"-1": -1} | {x: i for i, x in enumerate(names or ())}, states
    if states.dtype == object:
        unique = set(states.tolist())
        distinct = {x: numbers.get(x, -2) if isinstance(x, str) else x for x in unique}
        values = np.fromiter(map(distinct.get, states.tolist()), float, len(states))
    values = np.where(np.isnan(values), -1, values)
    for row in np.flatnonzero((values < -1) | (values >= n_states) | (values % 1 != 0))[:1]:
        among = "one of the HMM's state_names, " * isinstance(states[row], str)
        raise InputError(
            f"{frame_namer('states', lengths)(row)}: {states[row : row + 1].tolist()[0]!r} is not "
            f"{among}a state from 0 to {n_states - 1}, or -1 for unknown."
        )
    return Packed(torch.from_numpy(values.astype(np.int64)), lengths)
