"""Time alignments of words, phones and states."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hmmtorch.batching.spans import Span
from hmmtorch.decoding.networks import Node


class Alignment(NamedTuple):
    """Spans of frames in time order. Silence is omitted, and a tier the model lacks is empty."""

    words: list[Span]
    phones: list[Span]
    states: list[Span]


def label_spans(labels: Sequence[str], restarts: Sequence[bool] | None = None) -> list[Span]:
    """Spans of equal, non-empty frame ``labels``. A true value in ``restarts`` splits a run."""
    firsts = [
        t for t, x in enumerate(labels) if not t or x != labels[t - 1] or (restarts and restarts[t])
    ]
    bounds = zip(firsts, [*firsts[1:], len(labels)], strict=True)
    return [Span(labels[first], first, end) for first, end in bounds if labels[first]]


def path_alignment(nodes: Sequence[Node], path: list[int]) -> Alignment | None:
    """The alignment of a ``path`` of indices into ``nodes``, or None if the path is all -1."""
    if path[0] < 0:
        return None
    visited = [nodes[index] for index in path if index >= 0]
    moved = [a != b for a, b in zip(path, [math.nan, *path], strict=False)]
    steps = list(zip(visited, moved, strict=False))
    words = [node.word if isinstance(node.word, str) else node.phone for node in visited]
    return Alignment(
        label_spans(words, [new and node.starts_word for node, new in steps]),
        label_spans(
            [node.phone for node in visited], [new and not node.position for node, new in steps]
        ),
        label_spans([node.phone and f"{node.phone}_{node.position + 1}" for node in visited]),
    )
