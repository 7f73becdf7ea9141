"""Labelled segments of a recording."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

from hmmtorch.errors import InputError


class Span(NamedTuple):
    """A word, phone or state ``label`` from ``start`` up to ``end``, in frames or in seconds."""

    label: str
    start: Any
    end: Any


def frame_spans(name: str, rows: Sequence[Any] | None, n_frames: int) -> list[Span]:
    """Convert ``rows`` to spans, checking that they are in order and within ``n_frames``."""
    spans: list[Span] = []
    for row in () if rows is None else rows:
        valid = isinstance(row, tuple | list) and len(row) == 3 and isinstance(row[0], str)
        valid = valid and all(isinstance(x, Integral) for x in row[1:])
        if not (valid and (spans[-1].end if spans else 0) <= row[1] <= row[2] <= n_frames):
            raise InputError(
                f"{name} must list (label, first frame, end frame) in order, within its "
                f"{n_frames} frames, but has {row!r}."
            )
        spans.append(Span(row[0], int(row[1]), int(row[2])))
    return spans
