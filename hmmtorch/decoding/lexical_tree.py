"""A whole vocabulary as one prefix tree of HMM states, and its language model, for beam search.

A word is known on entering its last phone. Before that, each node looks ahead to the range of
pronunciations below it. First phones have a copy for each left neighbour. Last phones fan out by
right neighbour, and words that end alike share a fan.

A path in a fan or a silence has paid nothing for its next word, and would crowd out those that
have. So it pays a deposit, by the likeliest word that can come next, and gets it back on leaving.
"""

import itertools
import math
from array import array
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from hmmtorch.decoding.language_model import LanguageModel
from hmmtorch.decoding.networks import Network, silence_weights
from hmmtorch.decoding.search import SearchGraph, matches
from hmmtorch.decoding.units import Units
from hmmtorch.kernels.beam import Histories

Phones = tuple[str, ...]
Leaf = tuple[Phones, str]

_START = 0  # A node that no arc enters.
_DEPOSIT = 0.8  # Of a unigram's cost, since its history may make it likelier.


class _Builder:
    def __init__(self, units: Units, deposits: Mapping[str, float]) -> None:
        self.by_edge, self.deposits = deposits, dict[int, float]()
        self.units, self.neighbours = units, sorted({"", *map(units.edge, units.phones)})
        self.states, self.lows, self.highs = array("i", [0]), array("i", [-1]), array("i", [0])
        self.arcs, self.log_weights = array("i"), array("f")
        self.children: dict[tuple[int, int], int] = {}
        self.junctions: dict[Any, int] = {}
        self.fans: dict[Any, list[int]] = {}
        self.endings: dict[Any, list[int]] = {}
        self.exits: list[tuple[int, str, str]] = []

    def junction(self, *key: Any) -> int:
        return ~self.junctions.setdefault(key, len(self.junctions))

    def add_arc(self, source: int, target: int, log_weight: float = 0.0, leaf: int = -1) -> None:
        if log_weight > -math.inf:
            self.arcs.extend((source, target, leaf))
            self.log_weights.append(log_weight)

    def add_node(self, state: int, low: int = -1) -> int:
        self.states.append(state)
        self.lows.append(low)
        self.highs.append(0)
        return len(self.states) - 1

    def descend(self, node: int, states: Iterable[int], low: int = -1, high: int = 0) -> int:
        """Follow or make a path. Leaves come in order, so a node's range only grows upwards."""
        for state in states:
            if (child := self.children.get((node, state))) is None:
                child = self.children[node, state] = self.add_node(state, low)
                self.add_arc(node, child)
            self.highs[node := child] = high
        return node

    def add_ending(self, source: int, phones: Phones, left: str, leaf: int) -> None:
        """Lead from ``source`` into the fan of the last of ``phones``."""
        if (key := (left, phones[-2:])) not in self.endings:
            last, units = len(phones) - 1, self.units
            fan = tuple(units.states_at(phones, last, left, right) for right in self.neighbours)
            if fan not in self.fans:
                firsts = {x: self.add_node(x) for x in sorted({states[0] for states in fan})}
                self.fans[fan] = list(firsts.values())
                for right, (first, *others) in zip(self.neighbours, fan, strict=True):
                    nodes = [
                        self.descend(firsts[first], others[:n]) for n in range(len(others) + 1)
                    ]
                    self.exits.append((nodes[-1], units.edge(phones[-1]), right))
                    for node in nodes:
                        self.deposits[node] = min(
                            self.deposits.get(node, math.inf), self.by_edge[right]
                        )
            self.endings[key] = self.fans[fan]
        for target in self.endings[key]:
            self.add_arc(source, target, leaf=leaf)

    def add_branch(self, head: Phones, leaves: list[tuple[int, Phones]]) -> None:
        """Add the pronunciations whose first two phones, or only phone, are ``head``."""
        units, span, root = self.units, (leaves[0][0], leaves[-1][0] + 1), self.junction(head)
        for left in self.neighbours:
            entrance = self.junction(left, units.edge(head[0]))
            if len(head) > 1:
                self.add_arc(self.descend(entrance, units.states_at(head, 0, left), *span), root)
            for leaf, phones in leaves if len(head) == 1 else ():
                self.add_ending(entrance, phones, left, leaf)
        for leaf, phones in leaves if len(head) > 1 else ():
            node = root
            for index in range(1, len(phones) - 1):
                node = self.descend(node, units.states_at(phones, index), leaf, leaf + 1)
            self.add_ending(node, phones, "", leaf)


def lexical_tree(
    leaves: Sequence[Leaf],
    unigrams: Sequence[float],
    units: Units,
    silence_prob: float,
    weight: float,
) -> SearchGraph:
    """The graph of any sequence of the sorted ``leaves``, whose log probabilities are ``unigrams``.

    The rest is as for ``expand_grammar``.
    """
    ranked = sorted(zip(unigrams, (phones[0] for phones, _ in leaves), strict=True))
    by_edge = dict.fromkeys(map(units.edge, units.phones), ranked[0][0])
    by_edge |= {units.edge(phone): value for value, phone in ranked} | {"": ranked[-1][0]}
    tree = _Builder(units, {edge: -_DEPOSIT * weight * max(x, -30) for edge, x in by_edge.items()})
    log_silence, log_no_silence = silence_weights(silence_prob, weight)
    numbered = enumerate(phones for phones, _ in leaves)
    for head, group in itertools.groupby(numbered, lambda leaf: leaf[1][:2]):
        tree.add_branch(head, list(group))
    pause = [tree.add_node(state) for state in units.silence]
    for source, target, log_weight in units.inner_arcs("", len(pause)):
        tree.add_arc(pause[source], pause[target], log_weight)
    log_end = np.full(len(tree.states), -math.inf)
    for node, left, right in [*tree.exits, *((_START, "", x) for x in tree.neighbours)]:
        tree.add_arc(node, tree.junction(left, right), log_no_silence)
        if not right:
            tree.add_arc(node, pause[0], log_silence)
            log_end[node] = log_no_silence
    for right in tree.neighbours:
        tree.add_arc(pause[-1], tree.junction("", right))
    log_end[[_START, pause[-1]]] = -math.inf, 0.0

    states, nodes = np.asarray(tree.states), np.arange(1, len(tree.states), dtype=np.int32)
    loops = np.stack([nodes, nodes, np.full_like(nodes, -1)], 1)
    sources, targets, labels = np.concatenate([loops, np.asarray(tree.arcs).reshape(-1, 3)]).T
    moves = np.where(sources > _START, 2 * states[sources.clip(min=0)] + (sources != targets), -1)
    paid = np.zeros(len(states) + len(tree.junctions))  # Junctions count from the end.
    paid[list(tree.deposits)], paid[pause] = list(tree.deposits.values()), tree.by_edge[""]
    log_weights = np.pad(tree.log_weights, (len(loops), 0)) + paid[sources] - paid[targets]
    log_end += paid[: len(states)]
    arcs: Any = sources, targets, moves, log_weights, len(tree.junctions), []
    network = Network._make([states, np.zeros(0), log_end, *arcs])
    return SearchGraph.of_tree(network, labels, np.stack([tree.lows, tree.highs], 1))


def sorted_leaves(pronunciations: Mapping[str, Sequence[Phones]]) -> list[Leaf]:
    return sorted(
        (phones, word) for word, variants in pronunciations.items() for phones in variants
    )


def leaf_histories(
    model: LanguageModel, leaves: Sequence[Leaf], weight: float, penalty: float
) -> Histories:
    """``model`` over ``leaves``, then one more for the sentence end.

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
    return Histories(
        *(x if x.is_floating_point() else x.int() for x in map(torch.from_numpy, parts))
    )
