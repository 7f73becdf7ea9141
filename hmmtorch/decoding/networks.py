"""Expanding a word grammar into a network of HMM states."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch import limits
from hmmtorch.decoding.grammars import Grammar
from hmmtorch.decoding.topology import CHAIN, LEAVE, NO_MOVE, Topology, move_index, move_table
from hmmtorch.decoding.units import SILENCE, Units
from hmmtorch.devices import to_device
from hmmtorch.functional import Expectations
from hmmtorch.functional.graphs import Arcs, Trellis
from hmmtorch.kernels.trellis import last_frame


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
        moves: Each arc's index into ``move_table``.
        nodes: Each node's labels, or None for a node that continues the one before it.
    """

    states: NDArray[np.int64]
    log_start: NDArray[np.float64]
    log_end: NDArray[np.float64]
    sources: NDArray[np.int64]
    targets: NDArray[np.int64]
    moves: NDArray[np.int64]
    log_weights: NDArray[np.float64]
    n_junctions: int
    nodes: list[Node | None]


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

    def trellis(self, scores: Tensor, log_transitions: Tensor, lengths: Tensor) -> Trellis:
        """The networks under the states' ``scores`` ``(B, T, S)`` and their transitions."""
        cells, advice = scores.shape[1] * self.states.shape[1], "Split it into sentences."
        limits.check_limit("A sequence's frames times states", cells, limits.TRELLIS_CELLS, advice)
        moves = move_table(log_transitions)
        log_weights = self.log_weights + moves[self.moves]
        arcs = Arcs(self.sources, self.targets, log_weights, self.n_junctions)
        emitted = scores.gather(2, self.states[:, None].expand(*scores.shape[:2], -1))
        log_end = self.log_end + moves[move_index(self.states, LEAVE)]
        return Trellis(emitted, arcs, self.log_start, log_end, lengths)

    def by_state(self, expected: Expectations, lengths: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """The occupancy ``(B, T, size)`` of :meth:`trellis`'s emission states, and their counts
        ``(size, 2)`` of staying and of leaving."""
        by_node = expected.occupancy
        occupancy = by_node.new_zeros(*by_node.shape[:2], size)
        occupancy.scatter_add_(2, self.states[:, None].expand_as(by_node), by_node)
        counts = move_table(expected.transitions.new_zeros(size, 2))
        counts.index_put_((self.moves,), expected.transitions, accumulate=True)
        moves = counts[:NO_MOVE].view(size, 2)
        moves[:, LEAVE] += last_frame(occupancy, lengths).sum(0)
        return occupancy, moves


def _grouped(keys: Iterable[str], function: Callable[[str], Any]) -> dict[Any, list[str]]:
    groups = defaultdict(list)
    for key in keys:
        groups[function(key)].append(key)
    return groups


@functools.lru_cache(maxsize=1 << 16)
def _nodes(word: Any, phone: str, n_states: int, starts: bool) -> tuple[Node, ...]:
    """A phone's nodes, cached since networks would otherwise hold millions of equal ones."""
    return tuple(Node(word, phone, i, starts and not i) for i in range(n_states))


class _NetworkBuilder:
    def __init__(self, units: Units) -> None:
        self.units = units
        self.nodes: list[Node | None] = []
        self.states: list[int] = []
        self.arcs: list[tuple[int, int, int, float]] = []

    def add_arc(self, source: int, target: int, log_weight: float = 0.0) -> None:
        if log_weight > -math.inf:
            move = move_index(self.states[source], LEAVE) if source >= 0 else NO_MOVE
            self.arcs.append((source, target, move, log_weight))

    def add_phone(
        self, word: Any, phone: str, states: Sequence[int], topology: Topology, starts: bool
    ) -> int:
        """Add a phone's model, and return its first node."""
        first = len(self.nodes)
        self.states += states[: topology.n_states]
        self.nodes += _nodes(word, phone, topology.n_states, starts)
        self.arcs += [
            (first + source, first + target, move_index(states[source], kind), log_share)
            for source, target, kind, log_share in topology.moves
        ]
        return first

    def add_word(
        self, word: Any, phones: Sequence[str], lefts: list[str], rights: list[str]
    ) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
        """Add a pronunciation, and return its first and last nodes, each with a neighbour."""

        def states(index: int, left: str = "", right: str = "") -> Any:
            if not isinstance(word, str):
                return word[1]
            if phones[index] == SILENCE:
                return self.units.silence
            return self.units.states_at(phones, index, left, right)

        def fan(left: str) -> Any:
            groups = _grouped(rights, lambda right: states(len(phones) - 1, left, right))
            return tuple((model, tuple(group)) for model, group in groups.items())

        # Each phone's models, with the neighbours that may come before and after each.
        layers: list[list[Any]]
        if len(phones) == 1:
            layers = [[(x, y, z) for models, y in _grouped(lefts, fan).items() for x, z in models]]
        else:
            heads = _grouped(lefts, lambda left: states(0, left))
            layers = [[(x, y, ()) for x, y in heads.items()]]
            layers += [[(states(index), (), ())] for index in range(1, len(phones) - 1)]
            layers.append([(x, (), z) for x, z in fan("")])
        entrances, exits, before = [], list[tuple[int, str]](), list[int]()
        for index, (phone, layer) in enumerate(zip(phones, layers, strict=True)):
            topology = self.units.topology_of(phone, index == len(phones) - 1)
            positions, ends = self.units.exits(phones, index), []
            for model, own_lefts, own_rights in layer:
                if len(model) == len(phones) == 1:
                    # On a path of nodes, saying this word again would look like its self-loop.
                    first = self.add_phone(word, phone, 2 * model, CHAIN, True)
                    self.nodes[-1], positions = None, CHAIN.exits
                else:
                    first = self.add_phone(word, phone, model, topology, not index)
                for source in before:
                    self.add_arc(source, first)
                ends += (lasts := [first + position for position in positions])
                entrances += [(first, left) for left in own_lefts]
                exits += itertools.product(lasts, own_rights)
            before = ends
        return entrances, exits


def silence_weights(silence_prob: float, weight: float) -> list[float]:
    """The log weights of taking an optional silence, and of skipping it."""
    return [weight * math.log(p) if p else -math.inf for p in (silence_prob, 1 - silence_prob)]


def _neighbours(
    grammar: Grammar, variants: list[Sequence[Sequence[str]]], units: Units
) -> tuple[list[list[str]], list[list[str]]]:
    """The edges that can come before each of the grammar's words, and after each of its states."""
    lasts, firsts = ([{""} for _ in grammar.links] for _ in range(2))
    lefts = [{""} for _ in grammar.words]
    if units.cross_word:
        for (_, state, _), own in zip(grammar.words, variants, strict=True):
            for reached in (state, -1) if state in grammar.back_offs else (state,):
                lasts[reached] |= {units.edge(phones[-1]) for phones in own}
        for state, links in enumerate(grammar.links):
            for word in links:
                firsts[state] |= {units.edge(phones[0]) for phones in variants[word]}
                lefts[word] |= lasts[state]
        for state in grammar.back_offs:
            firsts[state] |= firsts[-1]
    return list(map(sorted, lefts)), list(map(sorted, firsts))


def expand_grammar(
    grammar: Grammar,
    pronunciations: Callable[[Any], Sequence[Sequence[str]]],
    units: Units,
    silence_prob: float,
    weight: float,
    silence_probs: Mapping[int, float] | None = None,
) -> Network:
    """Replace each word with its HMM states, and each grammar state with junctions: one for each
    pair of phones that can meet there, if the ``units`` are cross-word.

    Args:
        grammar: Its words are lexicon entries, or single units as ``(phone, states)``.
        pronunciations: Gives the phones of a word's pronunciations, which are equally likely.
        silence_prob: The probability of a silence before each junction.
        weight: Multiplies the log probabilities of pronunciations and silences.
        silence_probs: Replaces ``silence_prob`` at some of the grammar's states.
    """
    variants = [pronunciations(x) if isinstance(x, str) else [x[:1]] for x, _, _ in grammar.words]
    builder, (lefts, rights) = _NetworkBuilder(units), _neighbours(grammar, variants, units)
    entrances: list[list[tuple[int, str, str]]] = [[] for _ in grammar.words]
    # Each node that leads to a state, its weight, and the edges that meet. None is the start.
    arrivals: list[list[tuple[int | None, float, str, str]]] = [[] for _ in grammar.links]
    arrivals[0] += [(None, 0.0, "", right) for right in rights[0]]
    for index, (word, state, value) in enumerate(grammar.words):
        value -= weight * math.log(len(variants[index]))
        for phones in variants[index]:
            firsts, lasts = builder.add_word(word, phones, lefts[index], rights[state])
            entrances[index] += [(node, left, units.edge(phones[0])) for node, left in firsts]
            arrivals[state] += [(node, value, units.edge(phones[-1]), x) for node, x in lasts]

    following: dict[tuple[int, str, str], list[tuple[int, float]]] = defaultdict(list)
    for state, links in enumerate(grammar.links):
        for word, value in links.items():
            for node, left, right in entrances[word]:
                following[state, left, right].append((node, value))
    starts: dict[int, float] = {}
    ends: dict[int, float] = {}
    junctions: dict[tuple[int, str, str], int] = {}
    for state, sources in enumerate(arrivals):
        own_prob = (silence_probs or {}).get(state, silence_prob)
        log_silence, log_no_silence = silence_weights(own_prob, weight)
        exits = [(x, w + log_no_silence, y, z) for x, w, y, z in sources if units.may_touch(y, z)]
        if own_prob and sources:
            first = builder.add_phone("", "", units.silence, pause := units.silence_topology, True)
            exits += [(first + i, 0.0, "", right) for right in rights[state] for i in pause.exits]
            for source, value in (x[:2] for x in sources if not x[3]):
                if source is None:
                    starts[first] = log_silence
                else:
                    builder.add_arc(source, first, value + log_silence)
        onward = (state, 0.0), (len(arrivals) - 1, grammar.back_offs.get(state, -math.inf))
        for source, value, left, right in exits:
            if source is None:
                starts |= {node: value + x for node, x in following.get((state, left, right), ())}
                continue
            if not right:
                ends[source] = value + grammar.ends[state]
            for reached, cost in onward:
                if cost > -math.inf and (key := (reached, left, right)) in following:
                    junction = junctions.setdefault(key, len(junctions))
                    builder.add_arc(source, ~junction, value + cost)
    for key, junction in junctions.items():
        for node, value in following[key]:
            builder.add_arc(~junction, node, value)

    log_start, log_end = np.full((2, len(builder.nodes)), -math.inf)
    log_start[list(starts)], log_end[list(ends)] = list(starts.values()), list(ends.values())
    columns = map(np.array, zip(*builder.arcs, strict=True))
    states = np.array(builder.states)
    return Network._make([states, log_start, log_end, *columns, len(junctions), builder.nodes])
