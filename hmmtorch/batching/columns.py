"""Matching the columns of data frames, by name, to those that a model was trained on."""

import warnings
from typing import Any

from hmmtorch.batching.sequences import is_frame


def _names(frame: Any) -> list[str]:
    """A data frame's column names if they are distinct strings, and otherwise an empty list."""
    names = [*getattr(frame, "columns", ())] if is_frame(frame) else []
    return names if all(isinstance(x, str) for x in names) and len({*names}) == len(names) else []


def column_names(values: Any) -> list[str]:
    """The names of the columns of one data frame, or of the first in a list."""
    return _names(values[0] if isinstance(values, list | tuple) and values else values)


def by_name(values: Any, known: list[str] | None, what: str) -> Any:
    """Reorder the columns of any data frames as in ``known``, or by default as in the first."""
    if not (known := known or column_names(values)):
        return values
    if isinstance(values, list | tuple):
        framed = any(hasattr(kind, "columns") for kind in set(map(type, values)))
        return [by_name(x, known, what) for x in values] if framed else values
    if sorted(names := _names(values)) == sorted(known):
        return values if names == known else values[known]
    if any(x != y and x in known for x, y in zip(names, known, strict=False)):
        warnings.warn(
            f"{what} has the columns {names}, but {known} are expected. They are taken by "
            "position. Rename them, or pass arrays.",
            stacklevel=2,
        )
    return values
