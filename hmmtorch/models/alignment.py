"""Where words, phones and states lie in a sequence."""

from collections.abc import Sequence
from typing import NamedTuple

from hmmtorch.data.spans import Span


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
