"""Pronunciations from spellings, by a joint-sequence model (Bisani and Ney, 2008).

A *graphone* is a letter with the phones that it stands for: none, one or a few. An HMM whose frames
are a word's letters aligns the lexicon into graphones, and an n-gram model is estimated over those.
"""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.decoding.ngrams import Array, Trie, estimate_grams, trie_arrays
from hmmtorch.decoding.search import matches

Phones = tuple[str, ...]

_ORDER, _ITERATIONS = 7, 6
_BEAM, _MAX_ACTIVE = 11.0, 24
_LONGEST = 40  # Letters or phones. Longer entries are phrases.
_ALIGNED_WORDS = 30_000  # EM needs no more.
_BATCH = 2048
_UNLIKE_ONE = -2.0  # A letter's log weight for each phone more or fewer than one.


class _Batch(NamedTuple):
    """Entries with as many phones as each other. A state is the number of phones that have been
    read, and how many of them the frame's letter stands for.

    Attributes:
        letters: ``(B, T)``.
        chunks: The number of each state's run of phones, ``(B, S)``.
        graph: Log weights of the transitions, the starts and the ends.
        prior: Each state's log weight, ``(S,)``.
    """

    letters: Tensor
    lengths: Tensor
    chunks: Tensor
    graph: tuple[Tensor, Tensor, Tensor]
    prior: Tensor


def _batches(
    entries: Sequence[tuple[str, Phones]], alphabet: dict[str, int], chunks: dict[Phones, int]
) -> Iterator[_Batch]:
    """``chunks`` gains a number for each run of phones."""
    ratio = np.quantile([len(phones) / len(word) for word, phones in entries], 0.95)
    longest, groups = min(4, max(2, math.ceil(ratio))), defaultdict(list)
    for entry in sorted(entries, key=lambda entry: len(entry[0])):
        groups[len(entry[1])].append(entry)
    for size, own in sorted(groups.items()):
        states = [(read, n) for read in range(size + 1) for n in range(min(read, longest) + 1)]
        read, taken = torch.tensor(states, device="cpu").T
        allowed = read[:, None] == read - taken, read == taken, read == size
        trans, start, end = (x.float().log() for x in allowed)
        for part in (own[first : first + _BATCH] for first in range(0, len(own), _BATCH)):
            letters = [
                [alphabet[x] for x in word.ljust(len(part[-1][0]), word[0])] for word, _ in part
            ]
            runs = [
                [chunks.setdefault(x[j - n : j], len(chunks)) for j, n in states] for _, x in part
            ]
            rows = (
                torch.from_numpy(np.array(x)) for x in (letters, [len(x) for x, _ in part], runs)
            )
            yield _Batch(*rows, (trans, start, end), _UNLIKE_ONE * (taken - 1).abs())  # type: ignore[call-arg]


def _aligned(batches: Sequence[_Batch], n_letters: int, n_chunks: int, step: int) -> list[Array]:
    """The entries' graphones, padded with -1. EM takes every ``step``th entry."""
    table = torch.zeros(n_letters * n_chunks, device="cpu")
    for iteration in range(_ITERATIONS):
        counts = torch.zeros_like(table)
        for letters, lengths, chunks, graph, prior in batches:
            graphones = n_chunks * letters[::step, :, None] + chunks[::step, None]
            found = F.expectations(table[graphones] + prior, *graph, lengths[::step])
            counts.index_add_(0, graphones.flatten(), found.occupancy.flatten().to(counts))
        by_letter = counts.view(n_letters, n_chunks) + 1e-3 / (1 + iteration)
        table = (by_letter / by_letter.sum(1, keepdim=True)).log().flatten()
    aligned = []
    for letters, lengths, chunks, graph, prior in batches:
        graphones = n_chunks * letters[:, :, None] + chunks[:, None]
        paths = F.viterbi(table[graphones] + prior, *graph, lengths).paths
        chosen = graphones.gather(2, paths.clamp(min=0)[..., None])[..., 0]
        aligned.append(chosen.where(paths >= 0, -1).numpy()[paths[:, 0].numpy() >= 0])
    return aligned


def _ranks(groups: Array) -> Array:
    """Each row's place in its run of the sorted ``groups``."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def spelling_of(word: str) -> str:
    """In lower case, with accents and the parts of a Korean syllable as letters of their own."""
    return unicodedata.normalize("NFD", word.lower())


class LetterToSound:
    """Learns from ``entries``, each a word and one of its pronunciations."""

    def __init__(self, entries: Iterable[tuple[str, Phones]]) -> None:
        spelt = {(spelling_of(word), phones) for word, phones in entries}
        usable = sorted(x for x in spelt if max(map(len, x)) <= _LONGEST)
        letters, chunks = sorted({x for word, _ in usable for x in word}), dict[Phones, int]()
        self._alphabet = {letter: number for number, letter in enumerate(letters)}
        batches = [*_batches(usable, self._alphabet, chunks)] if usable else []
        self._letters: Array = np.zeros(0, np.int64)
        if batches:
            aligned = _aligned(
                batches, len(letters), len(chunks), 1 + len(usable) // _ALIGNED_WORDS
            )
            self._estimate(aligned, [*chunks])
        self._alphabet = {x: y for x, y in self._alphabet.items() if y in self._letters}

    def _estimate(self, aligned: Sequence[Array], chunks: Sequence[Phones]) -> None:
        """Words are read backwards, since an ending tells more of the stress than a start does."""
        marked = [np.pad(x[:, ::-1], ((0, 0), (0, 1)), constant_values=1 << 40) for x in aligned]
        text = np.concatenate([[1 << 40], *(x[x >= 0] for x in marked)])
        graphones, numbers = np.unique(text, return_inverse=True)
        if len(graphones) > 1:
            grams = estimate_grams(numbers.astype(np.int32), len(graphones), _ORDER)
            self._trie = Trie(len(graphones), *trie_arrays(grams))
            self._letters, runs = np.divmod(graphones[:-1], len(chunks))
            self._phones = [chunks[x] for x in runs.tolist()]

    def _numbers(self, word: str) -> list[int]:
        """Empty if it has a letter or a digit that the lexicon has not. Accents are just dropped."""
        needed = [x for x in spelling_of(word) if x in self._alphabet or x.isalnum()]
        known = len(needed) <= _LONGEST and all(x in self._alphabet for x in needed)
        return [self._alphabet[x] for x in needed[::-1]] if known else []

    def _search(self, words: Sequence[list[int]], n: int) -> list[list[Phones]]:
        """A beam search of them all at once. They have one length."""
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
