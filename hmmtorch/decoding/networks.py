"""Expanding a word grammar into a network of HMM states."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.decoding.grammars import Grammar
from hmmtorch.devices import to_device

Pronunciation = Sequence[tuple[str, Sequence[int]]]
"""Each phone of a pronunciation, with its emission states."""

_STAY, _LEAVE = 0, 1


class Node(NamedTuple):
    """The labels of one HMM state in a network. Silence has an empty word and phone."""

    word: Any
    phone: str
    position: int
    starts_word: bool


class Network(NamedTuple):
    """A decoding graph, without the HMM transition probabilities, which are added when it is used.

    A junction is a non-emitting node. In ``sources`` and ``targets``, junction ``j`` is ``~j``.

    Attributes:
        states: Each node's emission state.
        moves: Each arc's index into the flattened transition probabilities: twice its source's
            emission state, plus 1 unless it is a self-loop. It is -1 for an arc from a junction.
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
    """A padded batch of networks on a device, with junctions numbered as in ``functional.Arcs``."""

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
            parts.append(to_device(torch.from_numpy(table), device))
        return cls._make([*parts, max(network.n_junctions for network in networks)])


class _NetworkBuilder:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.states: list[int] = []
        self.arcs: list[tuple[int, int, int, float]] = []

    def add_arc(self, source: int, target: int, log_weight: float = 0.0) -> None:
        if log_weight > -math.inf:
            move = 2 * self.states[source] + _LEAVE if source >= 0 else -1
            self.arcs.append((source, target, move, log_weight))

    def add_chain(self, word: Any, pronunciation: Pronunciation) -> tuple[int, int]:
        """Add a left-to-right model, and return its first and last nodes."""
        first = len(self.nodes)
        for phone, states in pronunciation:
            for position, state in enumerate(states):
                node = len(self.nodes)
                self.nodes.append(Node(word, phone, position, node == first))
                self.states.append(state)
                self.arcs.append((node, node, 2 * state + _STAY, 0.0))
        for source, target in itertools.pairwise(range(first, len(self.nodes))):
            self.add_arc(source, target)
        return first, len(self.nodes) - 1


def expand_grammar(
    grammar: Grammar,
    pronunciations: Callable[[Any], Sequence[Pronunciation]],
    silence: Sequence[int],
    silence_prob: float,
    weight: float,
) -> Network:
    """Replace each word with its HMM states, and each grammar state with a junction.

    Args:
        pronunciations: Gives a word's pronunciations, which are equally likely.
        silence: The emission states of the optional silence before each junction.
        silence_prob: The probability of taking that silence.
        weight: Multiplies the log probabilities of pronunciations and silences.
    """
    log_silence, log_no_silence = (
        weight * math.log(p) if p else -math.inf for p in (silence_prob, 1 - silence_prob)
    )
    builder, entrances = _NetworkBuilder(), []
    # The nodes that lead to each junction, with their weights. None is the start of the recording.
    arrivals: list[list[tuple[int | None, float]]] = [[] for _ in grammar.links]
    arrivals[0].append((None, 0.0))
    for word, junction, entry_weight in grammar.words:
        chains = [builder.add_chain(word, pronunciation) for pronunciation in pronunciations(word)]
        entrances.append([first for first, _ in chains])
        arrivals[junction] += [
            (last, entry_weight - weight * math.log(len(chains))) for _, last in chains
        ]

    starts: dict[int, float] = {}
    ends: dict[int, float] = {}

    def following(junction: int) -> list[tuple[int, float]]:
        return [
            (x, value) for word, value in grammar.links[junction].items() for x in entrances[word]
        ]

    for junction, sources in enumerate(arrivals):
        exits = [(source, value + log_no_silence) for source, value in sources]
        if silence_prob and sources:
            first, last = builder.add_chain("", [("", silence)])
            exits.append((last, 0.0))
            for source, value in sources:
                if source is None:
                    starts[first] = log_silence
                else:
                    builder.add_arc(source, first, value + log_silence)
        back_off = grammar.back_offs.get(junction, -math.inf)
        for source, value in exits:
            if source is None:
                starts |= {node: value + link for node, link in following(junction)}
                continue
            ends[source] = value + grammar.ends[junction]
            builder.add_arc(source, ~junction, value)
            builder.add_arc(source, ~(len(arrivals) - 1), value + back_off)
        for node, link in following(junction):
            builder.add_arc(~junction, node, link)

    log_start, log_end = np.full((2, len(builder.nodes)), -math.inf)
    log_start[list(starts)], log_end[list(ends)] = list(starts.values()), list(ends.values())
    columns = map(np.array, zip(*builder.arcs, strict=True))
    return Network._make(
        [np.array(builder.states), log_start, log_end, *columns, len(arrivals), builder.nodes]
    )
