"""Back-off n-grams of any order, as a trie in flat arrays.

Words are numbered, and the last number is both ``<s>`` (first in an n-gram) and ``</s>`` (last).
An *entry* is an n-gram. Entry ``w`` is the unigram of word ``w``. The longer ones follow, sorted by
their *parent*, the entry without their last word, and then by that word.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_CHUNK = 1 << 17  # N-grams at a time, which bounds the temporary arrays.

ROOT = -1
"""The empty history, which is the parent of the unigrams."""


def _chunks(first: int, stop: int) -> list[slice]:
    return [slice(x, min(x + _CHUNK, stop)) for x in range(first, stop, _CHUNK)]


class Grams(NamedTuple):
    """The n-grams of one order, in any sequence. Logarithms are natural."""

    words: Array  # (n, order)
    log_probs: Array
    back_offs: Array

    def take(self, rows: Array) -> "Grams":
        return Grams(*(part[rows] for part in self))


class Trie:
    """An n-gram trie that looks up whole arrays of histories and words at once.

    Args:
        n_words: The size of the vocabulary, including the sentence marker.
        pairs: The parent and last word of each entry after the unigrams, ``(n, 2)``.
        log_probs, back_offs: Every entry's log probability and log back-off weight.

    Attributes:
        suffixes: The entry that each backs off to: its longest proper suffix, or ``ROOT``.
        order: The length of the longest entry.
    """

    def __init__(self, n_words: int, pairs: Array, log_probs: Array, back_offs: Array) -> None:
        self.n_words, self.log_probs, self.back_offs = n_words, log_probs, back_offs
        self.parents = np.concatenate([np.full(n_words, ROOT), pairs[:, 0]], dtype=np.int32)
        self.words = np.concatenate([np.arange(n_words), pairs[:, 1]], dtype=np.int32)
        self._keys = self._key(self.parents, self.words)
        self.suffixes = np.full(len(self.words), ROOT, np.int32)
        first, self.order = n_words, 1
        while first < len(self.words):
            for own in _chunks(first, first := int(np.searchsorted(self.parents, first))):
                before = self.suffixes[self.parents[own]]
                self.suffixes[own] = self.advance(before, self.words[own])[1]
            self.order += 1

    def _key(self, parents: Array, words: Array) -> Array:
        return parents.astype(np.int64) * self.n_words + words

    def child(self, parents: Array, words: Array) -> Array:
        """The entry that extends each parent by a word, or -1 if there is none."""
        keys = self._key(parents, words)
        found = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[found] == keys, found, -1)

    def advance(self, histories: Array, words: Array) -> tuple[Array, Array]:
        """Each word's log probability after its history (an entry), and the next history."""
        entries, log_probs = self.child(histories, words), np.zeros(len(words))
        rows = np.flatnonzero(entries < 0)
        histories = histories[rows]
        while len(rows):
            log_probs[rows] += self.back_offs[histories]
            histories = self.suffixes[histories]
            entries[rows] = found = self.child(histories, words[rows])
            rows, histories = rows[found < 0], histories[found < 0]
        return log_probs + self.log_probs[entries], entries

    def follow(self, grams: Array) -> tuple[Array, Array]:
        """:meth:`advance` through the rows of ``grams``, giving the results of the last words."""
        log_probs, entries = np.zeros(len(grams)), np.full(len(grams), ROOT)
        for words in grams.T:
            log_probs, entries = self.advance(entries, words)
        return log_probs, entries

    def entries(self, grams: Array) -> Array:
        """The entry that each row of ``grams`` ends in, found in chunks to save memory."""
        found = np.empty(len(grams), np.int32)
        for own in _chunks(0, len(grams)):
            found[own] = self.follow(grams[own])[1]
        return found

    def extended(self, queue: list[Grams]) -> tuple[Array, Array, Array]:
        """The arrays of a trie that also has the next order's n-grams, whose parents are all here.
        They are popped from ``queue`` to free their memory. Of duplicates, the last is kept."""
        words, *values = queue.pop()
        keys = self.entries(words[:, :-1]).astype(np.int64)
        keys *= self.n_words
        keys += words[:, -1]
        del words
        rows = keys.argsort(kind="stable").astype(np.int32)
        keys.sort()
        if not (last := np.append(keys[1:] != keys[:-1], True)[: len(keys)]).all():
            keys, rows = keys[last], rows[last]
        own = self.log_probs, self.back_offs
        values = [np.concatenate([x, y[rows]]) for x, y in zip(own, values, strict=True)]
        pairs = np.empty((len(values[0]) - self.n_words, 2), np.int32)
        old, new = np.split(pairs, [len(pairs) - len(keys)])
        old.T[:] = self.parents[self.n_words :], self.words[self.n_words :]
        np.divmod(keys, self.n_words, out=(new[:, 0], new[:, 1]), casting="unsafe")
        return pairs, values[0], values[1]


def trie_arrays(orders: list[Grams]) -> tuple[Array, Array, Array]:
    """The arrays of the trie of each order's n-grams, which are taken from ``orders``. The first
    has one for each word, in sequence.

    A pruned model may lack an n-gram's parent. It is added, with its backed-off probability.
    """
    n_words, arrays = len(orders[0].words), (np.zeros((0, 2), np.int32), *orders.pop(0)[1:])
    while orders:
        trie, order = Trie(n_words, *arrays), orders[0].words.shape[1]
        if len(orders) == 1:
            orders[0].back_offs[:] = 0  # They are never histories.
            return trie.extended(orders)
        grams = orders.pop(0)
        extended = Trie(n_words, *(arrays := trie.extended([grams])))
        needed = [x.words[:, :order] for x in orders]
        words = np.concatenate([x[extended.entries(x) < len(trie.words)] for x in needed])
        del needed, extended
        if len(words):
            log_probs = trie.follow(words)[0].astype(grams.log_probs.dtype)
            added = words, log_probs, np.zeros_like(log_probs)
            arrays = trie.extended([Grams(*map(np.concatenate, zip(grams, added, strict=True)))])
    return arrays


def _discounts(counts: Array) -> Array:
    """Modified Kneser-Ney's discount of each count (Chen and Goodman, 1998, eq. 26)."""
    n = np.bincount(counts, minlength=5)[1:5]
    ratio = n[0] / (n[0] + 2 * n[1]) if n[0] and n[1] else 0.5
    three = np.arange(1, 4) - np.arange(2, 5) * ratio * n[1:] / n[:3].clip(min=1)
    usable = n.all() and (three > 0).all()  # A small text has too few counts of counts.
    return three[counts.clip(max=3) - 1] if usable else np.full(len(counts), ratio)


def estimate_trie(text: Array, n_words: int, order: int) -> tuple[Array, Array, Array]:
    """The arrays of a trie of interpolated n-grams: Witten-Bell up to ``order`` 2, and modified
    Kneser-Ney above.

    Args:
        text: The sentences' words, with one sentence marker before, between and after them.
    """
    # The places where an n-gram ends, and its number among those of its order.
    places, numbers = np.arange(len(text)), text.astype(np.int64)
    counts, levels = [np.bincount(text[1:], minlength=n_words)], list[tuple[Array, ...]]()
    for n in range(2, order + 1):
        open_ended = places < len(text) - 1 if n == 2 else text[places] != n_words - 1
        if not len(rows := np.flatnonzero(open_ended)):
            break
        places, shorter = places[rows] + 1, numbers[rows + 1]
        keys, numbers = np.unique(numbers[rows] * n_words + text[places], return_inverse=True)
        (suffixes := np.empty(len(keys), np.int64))[numbers] = shorter
        levels.append((*np.divmod(keys, n_words), suffixes))
        if order > 2:  # A shorter n-gram counts the different words that came before it.
            before = np.bincount(suffixes, minlength=len(counts[-1]))
            counts[-1] = np.where(before > 0, before, counts[-1])
        counts.append(np.bincount(numbers))

    probs, left, pairs, first = [counts[0] / counts[0].sum()], [], [np.zeros((0, 2), int)], 0
    for (parents, words, suffixes), own in zip(levels, counts[1:], strict=True):
        kept = own - _discounts(own) if order > 2 else own
        shares = kept / np.bincount(parents, own if order > 2 else own + 1)[parents]
        left.append(1 - np.bincount(parents, shares, len(probs[-1])))
        pairs.append(np.column_stack([first + parents, words]))
        first += len(probs[-1])
        probs.append(shares + left[-1][parents] * probs[-1][suffixes])
    log_probs, back_offs = (np.log(np.hstack(x)) for x in (probs, [*left, np.ones(len(probs[-1]))]))
    return np.concatenate(pairs).astype(np.int32), log_probs, back_offs
