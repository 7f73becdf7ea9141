"""A grammar's words, spelled out as states."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.decoding.grammars import Grammar
from hmmtorch.devices import send

Spelling = Sequence[tuple[str, Sequence[int]]]
"""One pronunciation: each phone, with its emission states."""

_STAY, _LEAVE = 0, 1


class Node(NamedTuple):
    """What a state of a network stands for. Silence has an empty word and phone."""

    word: Any
    phone: str
    position: int
    starts_word: bool


class Network(NamedTuple):
    """A graph whose transition probabilities are still to be added. Junction ``j`` is ``~j``.

    Attributes:
        states: Each node's emission state.
        moves: For each arc, twice its source's emission state, plus 1 if it leaves that node.
            From a junction, -1.
    """

    states: NDArray[np.int64]
    log_start: NDArray[np.float64]
    log_end: NDArray[np.float64]
    sources: NDArray[np.int64]
    targets: NDArray[np.int64]
    moves: NDArray[np.int64]
    log_weights: NDArray[np.float64]
    n_junctions: int
    nodes: list[Node]


class Networks(NamedTuple):
    """Padded networks on a device, with junctions numbered as ``functional.Arcs`` has them."""

    states: Tensor
    log_start: Tensor
    log_end: Tensor
    sources: Tensor
    targets: Tensor
    moves: Tensor
    log_weights: Tensor
    n_junctions: int

    @classmethod
    def of(cls, networks: Sequence[Network], device: torch.device) -> "Networks":
        n_nodes, parts = max(len(network.states) for network in networks), []
        for field in cls._fields[:-1]:
            rows = [getattr(network, field) for network in networks]
            fill = -math.inf if field.startswith("log_") else 0
            table = np.full((len(rows), max(map(len, rows))), fill)
            for padded, row in zip(table, rows, strict=True):
                padded[: len(row)] = row
            if field in ("sources", "targets"):
                table = np.where(table < 0, n_nodes + ~table, table)
            parts.append(send(torch.from_numpy(table), device))
        return cls._make([*parts, max(network.n_junctions for network in networks)])


class _Drawing:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.states: list[int] = []
        self.arcs: list[tuple[int, int, int, float]] = []

    def join(self, source: int, target: int, log_weight: float = 0.0) -> None:
        if log_weight > -math.inf:
            move = 2 * self.states[source] + _LEAVE if source >= 0 else -1
            self.arcs.append((source, target, move, log_weight))

    def chain(self, word: Any, spelling: Spelling) -> tuple[int, int]:
        """Add a left-to-right model, and return its first and last nodes."""
        first = len(self.nodes)
        for phone, states in spelling:
            for position, state in enumerate(states):
                node = len(self.nodes)
                self.nodes.append(Node(word, phone, position, node == first))
                self.states.append(state)
                self.arcs.append((node, node, 2 * state + _STAY, 0.0))
        for source, target in itertools.pairwise(range(first, len(self.nodes))):
            self.join(source, target)
        return first, len(self.nodes) - 1


def spell_out(
    grammar: Grammar,
    spellings: Callable[[Any], Sequence[Spelling]],
    silence: Sequence[int],
    silence_prob: float,
    weight: float,
) -> Network:
    """Each place becomes a junction, which a path may reach through a silence.

    Args:
        spellings: A word's pronunciations, which are equally likely.
        weight: Multiplies the log probabilities of pronunciations and silences.
    """
    pause, no_pause = (
        weight * math.log(p) if p else -math.inf for p in (silence_prob, 1 - silence_prob)
    )
    drawing, entrances = _Drawing(), []
    # What leads to each place. None is the start of the recording.
    arrivals: list[list[tuple[int | None, float]]] = [[] for _ in grammar.links]
    arrivals[0].append((None, 0.0))
    for word, place, onward in grammar.words:
        chains = [drawing.chain(word, spelling) for spelling in spellings(word)]
        entrances.append([first for first, _ in chains])
        arrivals[place] += [(last, onward - weight * math.log(len(chains))) for _, last in chains]

    starts: dict[int, float] = {}
    ends: dict[int, float] = {}

    def following(place: int) -> list[tuple[int, float]]:
        return [(x, value) for word, value in grammar.links[place].items() for x in entrances[word]]

    for place, sources in enumerate(arrivals):
        ready = [(source, value + no_pause) for source, value in sources]
        if silence_prob and sources:
            first, last = drawing.chain("", [("", silence)])
            ready.append((last, 0.0))
            for source, value in sources:
                if source is None:
                    starts[first] = pause
                else:
                    drawing.join(source, first, value + pause)
        back_off = grammar.back_offs.get(place, -math.inf)
        for source, value in ready:
            if source is None:
                starts |= {node: value + link for node, link in following(place)}
                continue
            ends[source] = value + grammar.ends[place]
            drawing.join(source, ~place, value)
            drawing.join(source, ~(len(arrivals) - 1), value + back_off)
        for node, link in following(place):
            drawing.join(~place, node, link)

    log_start, log_end = np.full((2, len(drawing.nodes)), -math.inf)
    log_start[list(starts)], log_end[list(ends)] = list(starts.values()), list(ends.values())
    columns = map(np.array, zip(*drawing.arcs, strict=True))
    return Network._make(
        [np.array(drawing.states), log_start, log_end, *columns, len(arrivals), drawing.nodes]
    )
