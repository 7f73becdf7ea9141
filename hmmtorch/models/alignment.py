"""Time alignments of words, phones and states."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmmtorch.batching.spans import Span
from hmmtorch.decoding.networks import Network, Node


class Alignment(NamedTuple):
    """A sequence's ``words``, ``phones`` and ``states``, each as spans of frames in time order.
    Silence is omitted, and a tier that the model lacks is empty."""

    words: list[Span]
    phones: list[Span]
    states: list[Span]


class Word(NamedTuple):
    """A recognised word ``label``, from ``start`` up to ``end``, in frames or in seconds. Its
    ``confidence`` is the posterior probability, in the lattice, of the word at that time."""

    label: str
    start: Any
    end: Any
    confidence: float


def label_spans(labels: Sequence[str], restarts: Sequence[bool] | None = None) -> list[Span]:
    """Spans of equal, non-empty frame ``labels``. A true value in ``restarts`` splits a run."""
    firsts = [
        t for t, x in enumerate(labels) if not t or x != labels[t - 1] or (restarts and restarts[t])
    ]
    bounds = zip(firsts, [*firsts[1:], len(labels)], strict=True)
    return [Span(labels[first], first, end) for first, end in bounds if labels[first]]


class Path(NamedTuple):
    """A path through a network: each node that it enters, and the frames at which it does."""

    nodes: list[Node]
    states: NDArray[Any]
    bounds: NDArray[Any]  # One longer, ending with the number of frames.

    @classmethod
    def of(cls, network: Network, indices: NDArray[Any], bounds: NDArray[Any]) -> "Path":
        nodes = [network.nodes[i] for i in indices.tolist()]
        kept = np.flatnonzero([node is not None for node in nodes])
        return cls([*filter(None, nodes)], network.states[indices[kept]], bounds[[*kept, -1]])

    @classmethod
    def of_frames(cls, network: Network, path: NDArray[Any]) -> "Path | None":
        """The path of each frame's node, with -1 for padding. Only a self-loop prolongs a node."""
        path, looped = path[path >= 0], network.sources[network.sources == network.targets]
        firsts = np.flatnonzero((np.diff(path, prepend=-1) != 0) | ~np.isin(path, looped))
        return cls.of(network, path[firsts], np.append(firsts, len(path))) if len(path) else None

    def words(self) -> tuple[str, ...]:
        return tuple(node.word for node in self.nodes if node.starts_word and node.word)

    def stretched(self, subsampling: int, n_frames: int) -> "Path":
        """Undo a network's ``subsampling``, to give bounds in the ``n_frames`` of its input."""
        return self._replace(bounds=(subsampling * self.bounds).clip(max=n_frames))

    def per_frame(self, values: Any) -> NDArray[Any]:
        return np.repeat(values, np.diff(self.bounds))

    def narrowed(self, n_frames: int) -> "Path":
        """Move up to ``n_frames`` from each phone to an adjacent silence. Each state keeps one."""
        if not n_frames:
            return self
        bounds, nodes = self.bounds.copy(), self.nodes
        firsts = [*(i for i, node in enumerate(nodes) if not node.position), len(nodes)]
        for first, stop in itertools.pairwise(firsts):
            own, steps = bounds[first : stop + 1], np.arange(stop - first + 1)
            if nodes[first].phone and first and not nodes[first - 1].phone:
                own[:] = own.clip(min=min(own[0] + n_frames, own[-1] - steps[-1]) + steps)
            if nodes[first].phone and stop < len(nodes) and not nodes[stop].phone:
                own[:] = own.clip(max=max(own[-1] - n_frames, own[0] + steps[-1]) - steps[::-1])
        return self._replace(bounds=bounds)

    def alignment(self) -> Alignment:
        nodes, bounds = self.nodes, self.bounds.tolist()
        words = [node.word if isinstance(node.word, str) else node.phone for node in nodes]
        starts = [not node.position for node in nodes]
        states = [node.phone and f"{node.phone}_{node.position + 1}" for node in nodes]
        phones = [node.phone for node in nodes]
        word_spans = label_spans(words, [node.starts_word for node in nodes])
        tiers = word_spans, label_spans(phones, starts), label_spans(states, starts)
        return Alignment(*([Span(x, bounds[a], bounds[b]) for x, a, b in tier] for tier in tiers))


def frame_states(paths: Sequence[Path | None], n_frames: int) -> NDArray[np.int64]:
    """Each frame's emission state, ``(B, n_frames)``, or -1 for padding and with no path."""
    states = np.full((len(paths), n_frames), -1)
    for row, path in zip(states, paths, strict=True):
        if path:
            row[: path.bounds[-1]] = path.per_frame(path.states)
    return states
