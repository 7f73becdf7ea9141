"""The numerators and the denominator of lattice-free MMI, under one n-gram of phones.

Occurrence ``i`` of a symbol has states ``2 * i`` and ``2 * i + 1``, for the two positions of the
topology. Every path of a numerator is a different path of the denominator, with the same weight.
"""

import bisect
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from hmmtorch.batching.batches import Words
from hmmtorch.batching.spans import Span
from hmmtorch.decoding.lexical_tree import Phones
from hmmtorch.decoding.ngrams import Array
from hmmtorch.decoding.phone_ngram import SILENCE, PhoneNgram
from hmmtorch.errors import InputError
from hmmtorch.kernels.prepared import StateGraph

Arcs = tuple[Any, Any, Any]
"""Sources, targets and log weights, which broadcast."""


def _graph(
    ngram: PhoneNgram, symbols: Array, log_start: Array, log_end: Array, *arcs: Arcs
) -> StateGraph:
    firsts = 2 * np.arange(len(symbols))
    moves = ((firsts + a, firsts + b, share) for a, b, _, share in ngram.units.topology.moves)
    return StateGraph.of(ngram.outputs[symbols].ravel(), log_start, log_end, *moves, *arcs)


def _may_touch(ngram: PhoneNgram, phones: Array, following: Array) -> Array:
    """False where CTC's blank must come between two phones."""
    return (phones != following) | (not ngram.is_ctc)


def _links(ngram: PhoneNgram, symbols: Array, sources: Array, targets: Array) -> list[Arcs]:
    """From the states of some occurrences of ``symbols`` to the first states of others."""
    a, b, bigram = symbols[sources], symbols[targets], ngram.bigram
    log_probs, direct = bigram.log_probs(a, b), _may_touch(ngram, *bigram.phones[[a, b]])
    from_first = 2 * sources[direct], 2 * targets[direct], log_probs[direct]
    return [from_first, (2 * sources + 1, 2 * targets, log_probs)]


def _sentence_start(ngram: PhoneNgram, symbols: Array, firsts: Array) -> Array:
    """Each state's log weight at the start of a sentence, which begins with one of ``firsts``."""
    log_start = np.full((len(symbols), 2), -math.inf)
    log_start[firsts, 0] = ngram.bigram.log_probs(ngram.boundary, symbols[firsts])
    log_start[symbols == ngram.boundary, 1] = 0.0 if ngram.is_ctc else -math.inf
    return log_start.ravel()


def _chunk_start(ngram: PhoneNgram, symbols: Array) -> Array:
    """Each state's log weight at the start of a chunk, or after a leak."""
    log_start = np.log(ngram.bigram.unigrams[symbols] / 2).repeat(2).reshape(-1, 2)
    log_start[symbols == ngram.boundary, : 1 if ngram.is_ctc else 2] = -math.inf
    return log_start.ravel()


def _ways_to_say(ngram: PhoneNgram, words: Words) -> tuple[list[int], list[list[int]], set[int]]:
    """A graph that starts at node 0: each node's symbol and successors, and the final nodes."""
    symbols, successors, unit_at = [ngram.boundary], [list[int]()], ngram.symbols.unit_at
    variants = [*map(ngram.pronunciations, words), [], []]
    # The nodes that end the words so far: each as a left neighbour, and any right one it needs.
    ends: list[tuple[int, str, str | None]] = [(0, "", None)]
    for options, following in itertools.pairwise(variants):
        if not ngram.is_ctc:
            for node in (x for x, _, right in ends if not right):
                successors[node].append(len(symbols))
            ends.append((len(symbols), "", None))
            symbols.append(unit_at(SILENCE, 0))
            successors.append([])
        rights: Iterable[str | None] = [None]
        if ngram.symbols.tied:
            rights = sorted({"", *(ngram.edge(x[0]) for x in following)})
        before, ends = ends, [] if options else ends
        for phones in options:
            edge, last = ngram.edge(phones[0]), len(phones) - 1
            layer = [(node, left) for node, left, right in before if right in (None, edge)]
            for index in range(last + 1):
                made: dict[tuple[int, str | None], int] = {}
                for node, left in layer:
                    for right in rights if index == last else [None]:
                        if (key := (unit_at(phones, index, left, right or ""), right)) not in made:
                            made[key] = len(symbols)
                            symbols.append(key[0])
                            successors.append([])
                        successors[node].append(made[key])
                layer = [(node, "") for node in made.values()]
            ends += [(node, ngram.edge(phones[-1]), right) for (_, right), node in made.items()]
    return symbols, successors, {node for node, _, right in ends if not right}


def numerator(ngram: PhoneNgram, words: Words) -> StateGraph:
    """The numerator graph of ``words``, determinised so that each symbol sequence has one path."""
    symbols, successors, final = _ways_to_say(ngram, words)
    subsets: list[tuple[int, ...]] = [(0,)]
    numbers, links = dict[tuple[int, ...], int](), []
    for source, subset in enumerate(subsets):
        groups = [tuple(successors[subset[0]])]
        if len(subset) > 1 or len(groups[0]) != 1:
            reached = sorted({(symbols[x], x) for node in subset for x in successors[node]})
            by_symbol = itertools.groupby(reached, lambda pair: pair[0])
            groups = [tuple(x for _, x in group) for _, group in by_symbol]
        for group in groups:
            links.append((source, target := numbers.setdefault(group, len(subsets))))
            if target == len(subsets):
                subsets.append(group)
    own = np.array([symbols[subset[0]] for subset in subsets])
    is_final = np.array([not final.isdisjoint(subset) for subset in subsets])
    log_end = np.where(is_final, ngram.bigram.log_probs(own, ngram.boundary), -math.inf)
    sources, targets = np.array(links, np.int64).reshape(-1, 2).T
    log_start = _sentence_start(ngram, own, targets[sources == 0])
    return _graph(ngram, own, log_start, log_end.repeat(2), *_links(ngram, own, sources, targets))


def timed_symbols(ngram: PhoneNgram, words: list[Span], phones: list[Span]) -> tuple[Array, Array]:
    """An alignment's symbols, with any silences, and the frames ``(N, 2)`` that each spans."""
    if unknown := {x.label for x in phones} - set(ngram.symbols.unit_phones):
        raise InputError(f"The alignment has the phone {min(unknown)!r}, which has no unit.")
    said, spans = list[Phones](), list[tuple[float, float]]()
    starts, time = [word.start for word in words], 0
    for _, group in itertools.groupby(phones, lambda x: bisect.bisect_right(starts, x.start)):
        own = list(group)
        if own[0].start > time and not ngram.is_ctc:
            said.append(SILENCE)
            spans.append((time, own[0].start))
        said.append(tuple(x.label for x in own))
        spans += [(x.start, x.end) for x in own]
        time = own[-1].end
    if ngram.is_ctc:
        return np.array([ngram.boundary, *ngram.spelled(said)]), np.array([(0, 0), *spans])
    return np.array(ngram.spelled([*said, SILENCE])), np.array([*spans, (time, math.inf)])


def aligned_numerator(
    ngram: PhoneNgram,
    symbols: Array,
    spans: Array,
    chunk: tuple[int, float],
    subsampling: int,
    tolerance: int,
) -> StateGraph:
    """The numerator graph of the frames in ``chunk``: ``symbols`` in order, within ``tolerance``
    of their ``spans``. A path may start and end anywhere, as in the denominator of a chunk."""
    # A second state lasts until the next symbol begins: under CTC, that is through any pause.
    frames = np.column_stack([spans, spans[:, 0], np.append(spans[1:, 0], math.inf)]) - chunk[0]
    windows = np.floor((frames + [-tolerance, tolerance + subsampling - 1] * 2) / subsampling)
    kept = (windows[:, 3] > 0) & (windows[:, 0] * subsampling < chunk[1] - chunk[0])
    symbols, frames, windows = symbols[kept], frames[kept], windows[kept]
    # Two paths that started in equal symbols could be one path of the denominator. So only the
    # occurrence that is nearest to the first frame may start.
    nearest = np.maximum(frames[:, 2], 1 - frames[:, 3]).argsort(kind="stable")
    log_start = _chunk_start(ngram, symbols).reshape(-1, 2)
    log_start[np.delete(nearest, np.unique(symbols[nearest], return_index=True)[1])] = -math.inf
    links = _links(ngram, symbols, np.arange(len(symbols) - 1), np.arange(1, len(symbols)))
    graph = _graph(ngram, symbols, log_start.ravel(), np.zeros(log_start.size), *links)
    return graph._replace(windows=windows.reshape(-1, 2))


def denominators(ngram: PhoneNgram, leak: float) -> tuple[StateGraph, StateGraph]:
    """The denominator graphs for sentences and for chunks. At each frame, a share ``leak`` of the
    probability may jump to any state."""
    bigram, size = ngram.bigram, ngram.boundary + 1
    symbols, states, phones = np.arange(size), np.arange(2 * size), bigram.phones
    # The junctions: one after each symbol, one to back off to after each phone, under CTC another
    # after each phone's blank, and one for the leak.
    after, lower, log_back_offs = 2 * size + symbols, 3 * size, np.log(bigram.back_offs)
    lower_blank = leaked = lower + len(bigram.lower)
    arcs: list[Arcs] = [(states, after.repeat(2), 0.0), (after, lower + phones, log_back_offs)]
    if ngram.is_ctc:
        arcs.append((2 * symbols + 1, lower_blank + phones, log_back_offs))
        leaked += len(bigram.lower)
    seen = np.flatnonzero(bigram.keys[:-1] % size < ngram.boundary)
    a, b = np.divmod(bigram.keys[seen], size)
    sources = np.where(_may_touch(ngram, phones[a], phones[b]), after[a], 2 * a + 1)
    arcs.append((sources, 2 * b, np.log(bigram.probs[seen])))
    a, b = bigram.lower[:, :-1].nonzero()
    sources = a + np.where(_may_touch(ngram, a, phones[b]), lower, lower_blank)
    arcs.append((sources, 2 * b, np.log(bigram.lower[a, b], dtype=float)))
    anywhere = _chunk_start(ngram, symbols)
    if leak:
        arcs += [(after, leaked, math.log(leak)), (leaked, states, anywhere)]
    log_start = _sentence_start(ngram, symbols, symbols[:-1])
    log_end = bigram.log_probs(symbols, ngram.boundary).repeat(2)
    whole = _graph(ngram, symbols, log_start, log_end, *arcs)
    return whole, whole._replace(log_start=anywhere, log_end=np.zeros(2 * size))
