"""Where words, phones and states lie in a sequence."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hmmtorch.batching.spans import Span
from hmmtorch.decoding.networks import Node


class Alignment(NamedTuple):
    """Spans of frames, in order. Silence has none, and nor has a tier that the model lacks."""

    words: list[Span]
    phones: list[Span]
    states: list[Span]


def runs(labels: Sequence[str], restarts: Sequence[bool] | None = None) -> list[Span]:
    """Spans of frames with one label that is not empty. A new one begins at any of ``restarts``."""
    firsts = [
        t for t, x in enumerate(labels) if not t or x != labels[t - 1] or (restarts and restarts[t])
    ]
    bounds = zip(firsts, [*firsts[1:], len(labels)], strict=True)
    return [Span(labels[first], first, end) for first, end in bounds if labels[first]]


def along_path(nodes: Sequence[Node], path: list[int]) -> Alignment | None:
    """Of a path through a network's nodes, which is -1 where there is none."""
    if path[0] < 0:
        return None
    visited = [nodes[index] for index in path if index >= 0]
    moved = [a != b for a, b in zip(path, [math.nan, *path], strict=False)]
    steps = list(zip(visited, moved, strict=False))
    words = [node.word if isinstance(node.word, str) else node.phone for node in visited]
    return Alignment(
        runs(words, [new and node.starts_word for node, new in steps]),
        runs([node.phone for node in visited], [new and not node.position for node, new in steps]),
        runs([node.phone and f"{node.phone}_{node.position + 1}" for node in visited]),
    )
