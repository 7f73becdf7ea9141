"""Pronunciations from spellings, by a joint-sequence model (Bisani and Ney, 2008).

A *graphone* is a letter with the phones that it stands for: none, one or a few. An HMM whose frames
are a word's letters aligns the lexicon into graphones, and an n-gram model is estimated over those.
"""

import itertools
import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.decoding.ngrams import Array, Trie, estimate_trie
from hmmtorch.decoding.search import matches

Phones = tuple[str, ...]

_ORDER, _ITERATIONS = 6, 4
_BEAM, _MAX_ACTIVE = 11.0, 24
_LONGEST = 40  # The most letters, or phones, in a word. Longer entries are phrases.
_MOST_SYMBOLS = 400  # The most distinct letters, or phones. A script with more is not an alphabet.
_EM_ENTRIES = 6_000
_BATCH = 4096
_UNLIKE_ONE = -2.0  # A letter's log weight for each phone more or fewer than one.
_MARKER = 1 << 62


class _Batch(NamedTuple):
    """Lexicon entries with equal numbers of phones. A state is the number of phones that have been
    read, and how many of them the frame's letter stands for.

    Attributes:
        letters: ``(B, T)``.
        runs: The phones of each state, as the digits of one number, ``(B, S)``.
        graph: Log weights of the transitions, the starts and the ends.
        prior: Each state's log weight, ``(S,)``.
    """

    letters: Tensor
    lengths: Tensor
    runs: Array
    graph: tuple[Tensor, Tensor, Tensor]
    prior: Tensor


def _numbered(rows: Sequence[Sequence[str]]) -> tuple[list[str], Array]:
    """The commonest symbols, and ``rows`` of their numbers from 1, padded with 0. Others are -1."""
    symbols = [*itertools.chain.from_iterable(rows)]
    common = sorted(x for x, _ in Counter(symbols).most_common(_MOST_SYMBOLS))
    numbers = defaultdict(lambda: -1, zip(common, itertools.count(1)))
    lengths = np.fromiter(map(len, rows), int)
    table = np.zeros((len(rows), _LONGEST), np.int16)
    values = np.fromiter(map(numbers.__getitem__, symbols), int)
    table[np.arange(_LONGEST) < lengths[:, None]] = values
    return common, table


def _batches(letters: Array, phones: Array) -> Iterator[_Batch]:
    lengths, sizes = np.count_nonzero(letters, 1), np.count_nonzero(phones, 1)
    longest = min(4, max(2, math.ceil(np.quantile(sizes / lengths, 0.95))))
    for size in np.unique(sizes).tolist():
        states = [(read, n) for read in range(size + 1) for n in range(min(read, longest) + 1)]
        read, taken = torch.from_numpy(np.array(states)).T
        allowed = read[:, None] == read - taken, read == taken, read == size
        trans, start, end = (x.float().log() for x in allowed)
        graph, digits = (trans, start, end), np.zeros((size, len(states)), np.int64)
        for state, (stop, n) in enumerate(states):
            digits[stop - n : stop, state] = (_MOST_SYMBOLS + 1) ** np.arange(n)
        own = np.flatnonzero(sizes == size)
        by_length = own[lengths[own].argsort(kind="stable")]
        for rows in np.array_split(by_length, 1 + len(own) // _BATCH):
            spelt = letters[rows, : lengths[rows[-1]]].astype(np.int64), lengths[rows]
            runs, prior = phones[rows, :size] @ digits, _UNLIKE_ONE * (taken - 1).abs()
            yield _Batch(torch.from_numpy(spelt[0]), torch.from_numpy(spelt[1]), runs, graph, prior)


def _aligned(letters: Array, phones: Array) -> tuple[Array, list[Array]]:
    """The runs of phones that letters stand for, and the entries' graphones, padded with -1. A
    graphone is its letter times the number of runs, plus its run."""
    rare = np.bincount(letters.ravel())[letters].min(1) < len(letters) / 100
    taken = rare | (np.arange(len(letters)) % (1 + len(letters) // _EM_ENTRIES) == 0)
    sample = [*_batches(letters[taken], phones[taken])]
    runs = np.unique(np.concatenate([x.runs.ravel() for x in sample]))
    runs = np.union1d(runs, np.unique(phones))

    def graphones(batch: _Batch) -> tuple[Tensor, Tensor]:
        """The graphone of each letter in each state, and the states' log weights."""
        found = runs.searchsorted(batch.runs).clip(max=len(runs) - 1)
        prior = batch.prior + torch.from_numpy(runs[found] == batch.runs).float().log()
        numbers = len(runs) * batch.letters[..., None] + torch.from_numpy(found)[:, None]
        return numbers, prior[:, None]

    table = torch.zeros((int(letters.max()) + 1) * len(runs), dtype=torch.float32, device="cpu")
    numbered = [(x, *graphones(x)) for x in sample]
    for _ in range(_ITERATIONS):
        counts = torch.full_like(table, 1e-4)
        for batch, own, prior in numbered:
            found = F.expectations(table[own] + prior, *batch.graph, batch.lengths)
            counts.index_add_(0, own.flatten(), found.occupancy.flatten().to(counts))
        table = counts.view(-1, len(runs)).log().log_softmax(1).flatten()
    aligned = []
    for batch in _batches(letters, phones):
        own, prior = graphones(batch)
        paths = F.viterbi(table.take(own).add_(prior), *batch.graph, batch.lengths).paths
        chosen = own.gather(2, paths.clamp(min=0)[..., None])[..., 0]
        aligned.append(chosen.where(paths >= 0, -1).numpy()[paths[:, 0].numpy() >= 0])
    return runs, aligned


def _ranks(groups: Array) -> Array:
    """Each row's place in its run of the sorted ``groups``."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def spelling_of(word: str) -> str:
    """``word`` in lower case, with accents and parts of Korean syllables as separate letters."""
    return unicodedata.normalize("NFD", word.lower())


class LetterToSound:
    """A grapheme-to-phoneme model, trained on ``entries``: pairs of a word and its phones."""

    def __init__(self, entries: Iterable[tuple[str, Phones]]) -> None:
        spelt = ((spelling_of(word), phones) for word, phones in entries)
        usable = [x for x in dict.fromkeys(spelt) if len(x[0]) <= _LONGEST >= len(x[1])]
        (alphabet, letters), (names, phones) = (_numbered([x[i] for x in usable]) for i in (0, 1))
        self._alphabet: dict[str, int] = {}
        if (common := (letters >= 0).all(1) & (phones >= 0).all(1)).any():
            runs, aligned = _aligned(letters[common], phones[common])
            # Words are read backwards, since an ending tells more of the stress than a start does.
            backwards = (x[:, ::-1] for x in aligned)
            marked = [np.pad(x, ((0, 0), (0, 1)), constant_values=_MARKER) for x in backwards]
            text = np.concatenate([[_MARKER], *(x[x >= 0] for x in marked)])
            graphones = np.unique(text)
            self._letters, own = np.divmod(graphones[:-1], len(runs))
            digits = runs[own, None] // (_MOST_SYMBOLS + 1) ** np.arange(4) % (_MOST_SYMBOLS + 1)
            self._phones = [tuple(names[x - 1] for x in row if x) for row in digits.tolist()]
            self._alphabet = {alphabet[x - 1]: x for x in self._letters.tolist()}
        if self._alphabet:
            arrays = estimate_trie(graphones.searchsorted(text), len(graphones), _ORDER)
            self._trie = Trie(len(graphones), *arrays)

    def _numbers(self, word: str) -> list[int]:
        """A word's letter ids, reversed, or [] if any is unknown. Unknown accents are dropped."""
        needed = [x for x in spelling_of(word) if x in self._alphabet or x.isalnum()]
        known = len(needed) <= _LONGEST and all(x in self._alphabet for x in needed)
        return [self._alphabet[x] for x in needed[::-1]] if known else []

    def _search(self, words: Sequence[list[int]], n: int) -> list[list[Phones]]:
        """The ``n`` best pronunciations of ``words`` of equal length, by one beam search."""
        letters, marker = np.array(words), self._trie.n_words - 1
        owners, scores = np.arange(len(words)), np.zeros(len(words))
        histories, paths = np.full(len(words), marker), np.zeros((len(words), 0), np.int64)
        for column in letters.T:
            rows, graphones = matches(column[owners], self._letters)
            log_probs, histories = self._trie.advance(histories[rows], graphones)
            owners, scores = owners[rows], scores[rows] + log_probs
            order = np.lexsort((-scores, owners))
            ranks = _ranks(owners[order])
            near = scores[order] >= scores[order[np.arange(len(order)) - ranks]] - _BEAM
            kept = order[near & (ranks < _MAX_ACTIVE)]
            owners, scores, histories = owners[kept], scores[kept], histories[kept]
            paths = np.column_stack([graphones[kept], paths[rows[kept]]])
        scores += self._trie.advance(histories, np.full(len(histories), marker))[0]
        totals: list[dict[Phones, float]] = [defaultdict(lambda: -math.inf) for _ in words]
        for owner, path, score in zip(owners.tolist(), paths.tolist(), scores, strict=True):
            if phones := tuple(x for graphone in path for x in self._phones[graphone]):
                totals[owner][phones] = np.logaddexp(totals[owner][phones], score)
        return [sorted(own, key=own.__getitem__, reverse=True)[:n] for own in totals]

    def guesses(self, words: Iterable[str], n: int) -> dict[str, list[Phones]]:
        """Up to ``n`` pronunciations of each word that can be spelled, the likeliest first."""
        by_length, found = defaultdict(list), dict[str, list[Phones]]()
        for word in (words := [*dict.fromkeys(words)]):
            if numbers := self._numbers(word):
                by_length[len(numbers)].append((word, numbers))
        for own in by_length.values():
            for first in range(0, len(own), 256):
                names, spelt = zip(*own[first : first + 256], strict=True)
                found.update(zip(names, self._search(spelt, n), strict=True))
        return {word: found[word] for word in words if found.get(word)}
