"""A whole vocabulary as one prefix tree of HMM states, and its language model, for beam search.

A word is known on entering its last phone. Before that, each node looks ahead to the range of
pronunciations below it. First phones have a copy for each left neighbour. Last phones fan out by
right neighbour, and words that end alike share a fan.

A path in a fan or a silence has no language model score for its next word yet, and would crowd out
paths that do. So it carries a look-ahead cost, from the likeliest next word, until it leaves.
"""

import functools
import itertools
import math
from array import array
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from hmmtorch.decoding.language_model import LanguageModel
from hmmtorch.decoding.lattices import Lattice
from hmmtorch.decoding.networks import Network, silence_weights
from hmmtorch.decoding.search import Pruning, Scores, SearchGraph, beam_search, matches
from hmmtorch.decoding.topology import LEAVE, NO_MOVE, Move, Topology, move_index
from hmmtorch.decoding.units import Units
from hmmtorch.devices import to_device
from hmmtorch.kernels.beam import Histories

Phones = tuple[str, ...]
Leaf = tuple[Phones, str]

_START = 0  # A node that no arc enters.
_LOOK_AHEAD = 0.8  # The share of a unigram's cost to charge, since a history may make it likelier.


@functools.cache
def _moves_by_position(topology: Topology) -> list[list[Move]]:
    """The moves that can be added with each position's node, once those before it exist."""
    return [[x for x in topology.moves if max(x[:2]) == i] for i in range(topology.n_states)]


class _Builder:
    def __init__(self, units: Units, look_ahead: Mapping[str, float]) -> None:
        self.by_edge, self.by_node = look_ahead, dict[int, float]()  # Look-ahead costs.
        self.units, self.neighbours = units, sorted({"", *map(units.edge, units.phones)})
        self.states, self.lows, self.highs = array("i", [0]), array("i", [-1]), array("i", [0])
        self.arcs, self.log_weights = array("i"), array("f")
        self.children: dict[tuple[Hashable, int], int] = {}
        self.junctions: dict[Any, int] = {}
        self.fans: dict[Any, list[int]] = {}
        self.endings: dict[Any, list[int]] = {}
        self.exits: list[tuple[int, str, str]] = []

    def junction(self, *key: Any) -> int:
        return ~self.junctions.setdefault(key, len(self.junctions))

    def add_arc(
        self, source: int, target: int, log_weight: float = 0.0, leaf: int = -1, kind: int = LEAVE
    ) -> None:
        if log_weight > -math.inf:
            self.arcs.extend((source, target, leaf, kind))
            self.log_weights.append(log_weight)

    def descend(
        self,
        parent: Hashable,
        sources: Sequence[int],
        states: Sequence[int],
        topology: Topology,
        span: tuple[int, int] = (-1, 0),
    ) -> list[int]:
        """Follow or make one phone's nodes below ``parent``, entered from ``sources``. Leaves come
        in order, so the ``span`` of those below a node only grows upwards."""
        nodes: list[int] = []
        for state, moves in zip(states, _moves_by_position(topology), strict=False):
            nodes.append(node := self.children.setdefault((parent, state), len(self.states)))
            if node == len(self.states):
                self.states.append(state)
                self.lows.append(span[0])
                self.highs.append(0)
                for source in sources:
                    self.add_arc(source, node)
                for source, target, kind, log_share in moves:
                    self.add_arc(nodes[source], nodes[target], log_share, -1, kind)
            parent, sources, self.highs[node] = node, (), span[1]
        return nodes

    def add_inner(
        self, sources: list[int], phones: Phones, index: int, left: str, span: tuple[int, int]
    ) -> list[int]:
        """Add one of ``phones``, but not the last. Returns the nodes that it is left from."""
        states = self.units.states_at(phones, index, left)
        topology = self.units.topology_of(phones[index], False)
        nodes = self.descend(sources[-1], sources, states, topology, span)
        return [nodes[position] for position in self.units.exits(phones, index)]

    def add_fan(self, fan: tuple[tuple[int, ...], ...], phone: str) -> list[int]:
        """Add a last phone's states before each neighbour, and return the first nodes."""
        topology, parent, firsts = self.units.topology_of(phone, True), object(), {}
        for right, states in zip(self.neighbours, fan, strict=True):
            nodes = self.descend(parent, (), states, topology)
            firsts[states[0]] = nodes[0]
            self.exits += [(nodes[i], self.units.edge(phone), right) for i in topology.exits]
            for node in nodes:
                self.by_node[node] = min(self.by_node.get(node, math.inf), self.by_edge[right])
        return [firsts[state] for state in sorted(firsts)]

    def add_ending(self, sources: list[int], phones: Phones, left: str, leaf: int) -> None:
        """Lead from ``sources`` into the fan of the last of ``phones``."""
        if (key := (left, phones[-2:])) not in self.endings:
            last, units = len(phones) - 1, self.units
            fan = tuple(units.states_at(phones, last, left, right) for right in self.neighbours)
            if fan not in self.fans:
                self.fans[fan] = self.add_fan(fan, phones[-1])
            self.endings[key] = self.fans[fan]
        for source, target in itertools.product(sources, self.endings[key]):
            self.add_arc(source, target, 0.0, leaf)

    def add_branch(self, head: Phones, leaves: list[tuple[int, Phones]]) -> None:
        """Add the pronunciations whose first two phones, or only phone, are ``head``."""
        span, root = (leaves[0][0], leaves[-1][0] + 1), self.junction(head)
        for left in self.neighbours:
            entrance = [self.junction(left, self.units.edge(head[0]))]
            for node in self.add_inner(entrance, head, 0, left, span) if len(head) > 1 else ():
                self.add_arc(node, root)
            for leaf, phones in leaves if len(head) == 1 else ():
                self.add_ending(entrance, phones, left, leaf)
        for leaf, phones in leaves if len(head) > 1 else ():
            nodes = [root]
            for index in range(1, len(phones) - 1):
                nodes = self.add_inner(nodes, phones, index, "", (leaf, leaf + 1))
            self.add_ending(nodes, phones, "", leaf)


def lexical_tree(
    leaves: Sequence[Leaf], unigrams: list[float], units: Units, silence_prob: float, weight: float
) -> SearchGraph:
    """The graph of any sequence of the sorted ``leaves``, whose log probabilities are ``unigrams``.
    The other arguments are as for ``expand_grammar``."""
    ranked = sorted(zip(unigrams, (phones[0] for phones, _ in leaves), strict=True))
    by_edge = dict.fromkeys(map(units.edge, units.phones), ranked[0][0])
    by_edge |= {units.edge(phone): value for value, phone in ranked} | {"": ranked[-1][0]}
    costs = {edge: -_LOOK_AHEAD * weight * max(x, -30) for edge, x in by_edge.items()}
    tree = _Builder(units, costs)
    log_silence, log_no_silence = silence_weights(silence_prob, weight)
    numbered = enumerate(phones for phones, _ in leaves)
    for head, group in itertools.groupby(numbered, lambda leaf: leaf[1][:2]):
        tree.add_branch(head, list(group))
    pause = tree.descend("silence", (), units.silence, units.silence_topology)
    log_end = np.full(len(tree.states), -math.inf)
    for node, left, right in [*tree.exits, *((_START, "", x) for x in tree.neighbours)]:
        if units.may_touch(left, right):
            tree.add_arc(node, tree.junction(left, right), log_no_silence)
        if not right:
            tree.add_arc(node, pause[0], log_silence)
            log_end[node] = log_no_silence if node != _START else -math.inf
    for position, right in itertools.product(units.silence_topology.exits, tree.neighbours):
        tree.add_arc(pause[position], tree.junction("", right))
        log_end[pause[position]] = 0.0

    states = np.asarray(tree.states)
    sources, targets, labels, kinds = np.asarray(tree.arcs).reshape(-1, 4).T
    moves = np.where(sources > _START, move_index(states[sources.clip(min=0)], kinds), NO_MOVE)
    paid = np.zeros(len(states) + len(tree.junctions))  # Junctions count from the end.
    paid[list(tree.by_node)], paid[pause] = list(tree.by_node.values()), tree.by_edge[""]
    log_weights = np.asarray(tree.log_weights) + paid[sources] - paid[targets]
    log_end += paid[: len(states)]
    arcs = sources, targets, moves, log_weights, len(tree.junctions)
    network = Network(states, np.zeros(0), log_end, *arcs, [])
    return SearchGraph.of_tree(network, labels, np.stack([tree.lows, tree.highs], 1))


def leaf_histories(
    model: LanguageModel, leaves: Sequence[Leaf], weight: float, penalty: float
) -> Histories:
    """The language model as the beam kernels take it: over ``leaves``, and the sentence end.

    History 0 is empty, and the others are the trie's entries, from 1. A history is cut to its
    longest part that some n-gram continues, but keeps its last word, so that lattices do.
    """
    trie = model.trie
    words = np.array([*(model.numbers[word] for _, word in leaves), trie.n_words - 1], np.int32)
    n_variants = np.bincount(words, minlength=trie.n_words)
    n_histories = max(trie.n_words, int(trie.parents[-1]) + 1)
    continued = np.arange(len(trie.words)) < trie.n_words
    continued[trie.parents[trie.n_words :]] = True
    nexts, log_probs = np.arange(len(trie.words), dtype=np.int32), trie.log_probs.copy()
    while len(rows := np.flatnonzero(~continued[nexts])):
        log_probs[rows] += trie.back_offs[nexts[rows]] * (trie.words[rows] < trie.n_words - 1)
        nexts[rows] = trie.suffixes[nexts[rows]]

    entries, own = matches(trie.words, words)
    order = np.argsort(trie.parents[entries].astype(np.int64) * len(words) + own)
    entries, own = entries[order], own[order]
    per_leaf = -weight * np.log(n_variants[words]) - penalty * (words < trie.n_words - 1)
    maxima = np.empty(2 * len(entries), np.float32)
    maxima[len(entries) :], maxima[0] = weight * log_probs[entries] + per_leaf[own], -math.inf
    stop = len(entries)
    while stop > 1:
        first = (stop + 1) // 2
        maxima[first:stop], stop = maxima[2 * first : 2 * stop].reshape(-1, 2).max(1), first
    firsts = np.searchsorted(trie.parents[entries], np.arange(-1, n_histories + 1))
    suffixes = np.append(-1, trie.suffixes[:n_histories] + 1)
    back_offs = np.append(0, weight * trie.back_offs[:n_histories]).astype(np.float32)
    parts = firsts, suffixes, back_offs, own, nexts[entries] + 1, maxima
    tensors = map(torch.from_numpy, parts)
    return Histories(*(x if x.is_floating_point() else x.int() for x in tensors))


class LexicalTree:
    """The prefix tree of ``pronunciations``, and ``model`` over its leaves, ready for a search."""

    def __init__(
        self,
        pronunciations: Mapping[str, Sequence[Phones]],
        units: Units,
        silence_prob: float,
        model: LanguageModel,
        weight: float,
        penalty: float,
        device: torch.device,
    ) -> None:
        leaves = sorted((phones, word) for word, own in pronunciations.items() for phones in own)
        numbers = np.array([model.numbers[word] for _, word in leaves], np.int32)
        unigrams = model.trie.log_probs[numbers].tolist()
        self._graph = lexical_tree(leaves, unigrams, units, silence_prob, weight)
        histories = leaf_histories(model, leaves, weight, penalty)
        self._on_host, self._first_history = tuple(x.numpy() for x in histories), len(model.table)
        self._histories = Histories(*(to_device(x, device) for x in histories))
        self._labels, self._weight, self._penalty = np.append(numbers, -1), weight, penalty

    def lattices(self, scores: Scores, pruning: Pruning) -> list[Lattice | None]:
        """Each sequence's lattice, whose labels index the language model's ``words``."""
        found = beam_search(scores, self._graph, pruning, (self._histories, self._first_history))
        return [lattice and self._of_words(lattice) for lattice in found]

    def _of_words(self, lattice: Lattice) -> Lattice:
        from hmmtorch.kernels.cpu.lattices import language_scores

        links, is_word = lattice.links.copy(), lattice.links[:, 1] >= 0
        leaves = np.where(is_word, self._graph.arcs[links[:, 1], 2], len(self._labels) - 1)
        weighted = language_scores(links, leaves, self._on_host, self._first_history)
        links[:, 1] = self._labels[leaves]
        acoustic = np.where(is_word, 0, lattice.score) - lattice.gaps - weighted
        language = (weighted + self._penalty * is_word) / self._weight
        return lattice._replace(links=links, acoustic=acoustic, language=language)
