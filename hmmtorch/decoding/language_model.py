"""Back-off n-gram language models."""

import itertools
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.component import Component
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.decoding.arpa import END, START, read_arpa
from hmmtorch.decoding.ngrams import Array, Trie, estimate_trie, trie_arrays
from hmmtorch.devices import at_least_float32, widest_dtype
from hmmtorch.errors import InputError, check_count, check_indices

_DERIVED = "trie", "unigrams", "back_offs", "followers"


def split_transcript(transcript: str) -> list[str]:
    """Split a transcript into words, dropping the sentence markers ``<s>`` and ``</s>``."""
    return [word for word in transcript.split() if word not in (START, END)]


class LanguageModel(Component):
    """A back-off n-gram language model. Make one with :meth:`estimate` or :meth:`read`.

    The constructor gives a uniform distribution over the words and the sentence end.

    Args:
        words: The vocabulary, without ``<s>`` and ``</s>``.
        n_bigrams: The number of bigrams to allocate, for loading a checkpoint.
        n_longer: The number of longer n-grams to allocate. If above 0, all tables are 32-bit.

    Attributes:
        table: Each word's unigram log probability and log back-off weight, ``(n_words + 1, 2)``.
            The last row has the log probability of ``</s>`` and the back-off weight of ``<s>``.
        pairs: Each bigram's history and word, as rows of ``table``, ``(n_bigrams, 2)``.
        bigrams: The bigrams' log probabilities, ``(n_bigrams,)``.
        longer: Each longer n-gram's history and last word, ``(n_longer, 2)``. A history is a row
            of ``table``, ``pairs`` and ``longer``, counted through all three.
        longer_log_probs: The longer n-grams' log probabilities, ``(n_longer,)``.
        longer_back_offs: The log back-off weights of the bigrams, then of the longer n-grams.

    Example:
        >>> import math, hmmtorch as ht
        >>> model = ht.LanguageModel.estimate(["call home", "call work", "go home"])
        >>> round(math.exp(model.log_next("go", "home")), 2)
        0.61
        >>> model.log_prob("go work") > model.log_prob("work go")
        True
    """

    table: Tensor
    pairs: Tensor
    bigrams: Tensor
    longer: Tensor
    longer_log_probs: Tensor
    longer_back_offs: Tensor

    def __init__(self, words: Sequence[str], n_bigrams: int = 0, n_longer: int = 0) -> None:
        super().__init__()
        self.words = list(words)
        self.n_bigrams = check_count("n_bigrams", n_bigrams, minimum=0)
        self.n_longer = check_count("n_longer", n_longer, minimum=0)
        if isinstance(words, str) or not words or len({*words, START, END}) < len(words) + 2:
            wanted = f"a non-empty list of distinct words, without {START} or {END}"
            raise InputError(f"words must be {wanted}.")
        dtype = torch.float32 if n_longer else widest_dtype(torch.get_default_device())
        uniform = torch.tensor([-math.log(len(words) + 1), 0.0], dtype=dtype)
        integers = torch.int32 if n_longer else torch.int64
        self.register_buffer("table", uniform.repeat(len(words) + 1, 1))
        self.register_buffer("pairs", torch.zeros(n_bigrams, 2, dtype=integers))
        self.register_buffer("bigrams", uniform.new_zeros(n_bigrams))
        if n_longer:
            self.register_buffer("longer", self.pairs.new_zeros(n_longer, 2))
            self.register_buffer("longer_log_probs", uniform.new_zeros(n_longer))
            self.register_buffer("longer_back_offs", uniform.new_zeros(n_bigrams + n_longer))

    @classmethod
    def read(cls, path: PathLike, *, encoding: str | None = None) -> "LanguageModel":
        """Read the ARPA file at ``path``, which may be gzipped. ``encoding`` defaults to UTF-8."""
        words, orders = read_arpa(user_path(path), encoding)
        return cls._from_trie(words, *trie_arrays(orders))

    @classmethod
    def estimate(cls, transcripts: Iterable[str], *, order: int = 2) -> "LanguageModel":
        """Estimate a model from text.

        Args:
            transcripts: Sentences, with spaces between their words.
            order: 0 for a uniform model, 1 for unigrams, 2 for bigrams with Witten-Bell smoothing,
                or more for n-grams with interpolated, modified Kneser-Ney smoothing.
        """
        check_count("The language model's order", order, minimum=0)
        text = [END, *(word for line in transcripts for word in (*split_transcript(line), END))]
        uniform = cls(sorted(set(text) - {END}))
        if order == 0:
            return uniform
        numbers = np.array([uniform.numbers[word] for word in text], np.int32)
        return cls._from_trie(uniform.words, *estimate_trie(numbers, len(uniform.table), order))

    @classmethod
    def _from_trie(
        cls, words: list[str], pairs: Array, log_probs: Array, back_offs: Array
    ) -> "LanguageModel":
        first = len(words) + 1
        n_bigrams = int(np.count_nonzero(pairs[:, 0] < first))
        model, stop = cls(words, n_bigrams, len(pairs) - n_bigrams), first + n_bigrams
        values = {
            "table": np.stack([log_probs[:first], back_offs[:first]], 1),
            "pairs": pairs[:n_bigrams],
            "bigrams": log_probs[first:stop],
            "longer": pairs[n_bigrams:],
            "longer_log_probs": log_probs[stop:],
            "longer_back_offs": back_offs[first:],
        }
        for name, buffer in model.named_buffers():
            buffer.copy_(torch.from_numpy(values[name]))
        return model

    def up_to_bigrams(self) -> "LanguageModel":
        """Internal: this model's unigrams and bigrams alone, for the exact search."""
        if not self.n_longer:
            return self
        warnings.warn(
            f"The exact search holds only bigrams, so it leaves out {self.n_longer} n-grams of "
            "higher orders. The beam search uses them.",
            stacklevel=2,
        )
        model = LanguageModel(self.words, self.n_bigrams)
        for name, buffer in model.named_buffers():
            buffer.copy_(getattr(self, name))
        return model

    def check_loaded(self) -> None:
        """Internal: the n-grams must form a trie, in which each follows its history."""
        size, longer = len(self.table), getattr(self, "longer", self.pairs[:0]).long()
        check_indices("bigrams", self.pairs, size)
        check_indices("n-grams' words", longer[:, 1], size)
        entries = torch.arange(len(longer)) + size + self.n_bigrams
        check_indices("n-grams' histories", longer[:, 0], entries, size)
        keys = (torch.cat([self.pairs, longer]) * torch.tensor([size, 1])).sum(1)
        if ((keys if self.n_longer else keys.sort().values).diff() <= 0).any():
            raise InputError("its n-grams are repeated or out of order.")
        if not all((x < math.inf).all() for x in self.buffers()):
            raise InputError("its language model holds NaN or infinity.")

    def settings(self) -> dict[str, Any]:
        return {x: y for x, y in super().settings().items() if x != "n_longer" or y}

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        for name in _DERIVED:
            vars(self).pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {x: y for x, y in super().__getstate__().items() if x not in _DERIVED}

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Each word's row of ``table``."""
        rows = {word: row for row, word in enumerate(self.words)}
        return rows | dict.fromkeys((START, END), len(rows))

    @cached_property
    def trie(self) -> Trie:
        """The n-grams, indexed for queries on the CPU."""
        own = {
            name: (at_least_float32(x) if x.is_floating_point() else x).numpy(force=True)
            for name, x in self.named_buffers()
        }
        log_probs, back_offs = own["table"].T
        if self.n_longer:
            pairs = np.concatenate([own["pairs"], own["longer"]])
            log_probs = np.concatenate([log_probs, own["bigrams"], own["longer_log_probs"]])
            back_offs = np.concatenate([back_offs, own["longer_back_offs"]])
        else:  # A bigram model's pairs may be in any sequence.
            rows = np.lexsort(own["pairs"].T[::-1])
            pairs, log_probs = own["pairs"][rows], np.concatenate([log_probs, own["bigrams"][rows]])
            back_offs = np.pad(back_offs, (0, len(rows)))
        return Trie(len(self.table), pairs, log_probs, back_offs)

    @cached_property
    def unigrams(self) -> dict[str, float]:
        """The unigram log probability of each word, and of ``</s>``."""
        return dict(zip([*self.words, END], self.table[:, 0].tolist(), strict=True))

    @cached_property
    def back_offs(self) -> dict[str, float]:
        """The log back-off weight of each word, and of ``<s>``."""
        return dict(zip([*self.words, START], self.table[:, 1].tolist(), strict=True))

    @cached_property
    def followers(self) -> dict[str, dict[str, float]]:
        """The bigram log probabilities, as ``followers[history][word]``."""
        found: dict[str, dict[str, float]] = {}
        histories, words = [*self.words, START], [*self.words, END]
        for (a, b), value in zip(self.pairs.tolist(), self.bigrams.tolist(), strict=True):
            found.setdefault(histories[a], {})[words[b]] = value
        return found

    def _split(self, text: str) -> list[str]:
        """Split at spaces, but keep whole a known word that contains a non-ASCII space."""
        tokens = re.findall(r"\S+", text, re.ASCII)
        groups = ([token] if token in self.numbers else token.split() for token in tokens)
        return [word for group in groups for word in group]

    def log_next(self, history: str, word: str) -> float:
        """The log probability that ``word`` follows ``history``, a space-separated string."""
        if word == START or word not in self.numbers:
            return -math.inf
        latest_first = self._split(history)[::-1]
        known = itertools.takewhile(lambda x: x != END and x in self.numbers, latest_first)
        words = [self.numbers[x] for x in (word, *known)][: max(2, self.trie.order)]
        return float(self.trie.follow(np.array([words[::-1]]))[0][0])

    def log_prob(self, transcript: str) -> float:
        """The natural log probability of the sentence ``transcript``, including its ``</s>``."""
        tokens = [x for x in self._split(transcript) if x not in (START, END)]
        words = np.array([self.numbers.get(x, -1) for x in (*tokens, END)])
        if words.min() < 0:
            return -math.inf
        # Each round makes the histories one word longer.
        entries = words
        for _ in range(self.trie.order):
            log_probs, entries = self.trie.advance(np.append(len(self.words), entries[:-1]), words)
        return float(log_probs.sum())

    def repr_settings(self) -> dict[str, Any]:
        sizes = {name: value for name, value in self.settings().items() if name != "words"}
        return {"n_words": len(self.words)} | sizes
