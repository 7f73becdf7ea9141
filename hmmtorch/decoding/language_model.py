"""Unigram and bigram language models."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hmmtorch.component import Component
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.decoding.arpa import Grams, read_arpa
from hmmtorch.devices import widest
from hmmtorch.errors import InputError, check_count

START, END = "<s>", "</s>"


def words_of(transcript: str) -> list[str]:
    """Its words, without any marks of its start and end."""
    return [word for word in transcript.split() if word not in (START, END)]


class LanguageModel(Component):
    """A bigram model that backs off to unigrams. As constructed, every word is equally likely.

    Attributes:
        table: For each word and then the sentence's edge, its log probability and its back-off.
        pairs: The rows of ``table`` that each bigram joins, ``(n_bigrams, 2)``.
        bigrams: Their log probabilities.
    """

    table: Tensor
    pairs: Tensor
    bigrams: Tensor

    def __init__(self, words: Sequence[str], n_bigrams: int = 0) -> None:
        super().__init__()
        self.words = list(words)
        self.n_bigrams = check_count("n_bigrams", n_bigrams, minimum=0)
        if isinstance(words, str) or not words or len({*words, START, END}) < len(words) + 2:
            raise InputError(f"words must list each word once, without {START} or {END}.")
        dtype = widest(torch.get_default_device())
        uniform = torch.tensor([-math.log(len(words) + 1), 0.0], dtype=dtype)
        self.register_buffer("table", uniform.repeat(len(words) + 1, 1))
        self.register_buffer("pairs", torch.zeros(n_bigrams, 2, dtype=torch.int64))
        self.register_buffer("bigrams", uniform.new_zeros(n_bigrams))

    @classmethod
    def read(cls, path: PathLike, *, encoding: str | None = None) -> "LanguageModel":
        """An ARPA file of order 1 or 2."""
        grams = read_arpa(user_path(path), encoding)
        if strays := [x for gram in grams for x in gram if (x,) not in grams and x != START]:
            raise InputError(f"{path} has a bigram with {strays[0]!r}, which has no unigram.")
        if not set(grams) - {(START,), (END,)}:
            raise InputError(f"{path} has no words.")
        return cls._of(grams)

    @classmethod
    def estimate(cls, transcripts: Iterable[str], *, order: int = 2) -> "LanguageModel":
        """A model of some sentences' words. Order 0 makes them equally likely.

        Bigrams are interpolated with unigrams by Witten and Bell's rule.
        """
        if check_count("The language model's order", order, minimum=0) > 2:
            raise InputError(f"The language model's order must be 0, 1 or 2, not {order}.")
        sentences = [[START, *words_of(text), END] for text in transcripts]
        counts = Counter(word for sentence in sentences for word in sentence[1:])
        if order == 0:
            return cls(sorted(set(counts) - {START, END}))
        unigrams = {word: count / counts.total() for word, count in counts.items()}
        grams: Grams = {(word,): (math.log(p), 0.0) for word, p in unigrams.items()}
        followers: dict[str, Counter[str]] = defaultdict(Counter)
        for sentence in sentences if order == 2 else ():
            for history, word in itertools.pairwise(sentence):
                followers[history][word] += 1
        for history, own in followers.items():
            spare = len(own) / (own.total() + len(own))
            grams[history,] = grams.get((history,), (-math.inf,))[0], math.log(spare)
            for word, count in own.items():
                p = (1 - spare) * count / own.total() + spare * unigrams[word]
                grams[history, word] = math.log(p), 0.0
        return cls._of(grams)

    @classmethod
    def _of(cls, grams: Grams) -> "LanguageModel":
        words = sorted({gram[0] for gram in grams} - {START, END})
        rows = {word: row for row, word in enumerate(words)} | {START: len(words), END: len(words)}
        pairs = [x for x in grams if len(x) == 2 and x[0] != END and x[1] != START]
        edge = grams.get((END,), (0.0, 0.0))[0], grams.get((START,), (0.0, 0.0))[1]
        model = cls(words, len(pairs))
        model.table.copy_(model.table.new_tensor([*(grams[word,] for word in words), edge]))
        model.pairs.copy_(torch.tensor([rows[x] for pair in pairs for x in pair]).view(-1, 2))
        model.bigrams.copy_(model.bigrams.new_tensor([grams[pair][0] for pair in pairs]))
        return model

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        for name in ("unigrams", "back_offs", "followers"):
            vars(self).pop(name, None)

    @cached_property
    def unigrams(self) -> dict[str, float]:
        return dict(zip([*self.words, END], self.table[:, 0].tolist(), strict=True))

    @cached_property
    def back_offs(self) -> dict[str, float]:
        return dict(zip([*self.words, START], self.table[:, 1].tolist(), strict=True))

    @cached_property
    def followers(self) -> dict[str, dict[str, float]]:
        """The bigrams of each history that has any."""
        found: dict[str, dict[str, float]] = {}
        histories, words = [*self.words, START], [*self.words, END]
        for (a, b), value in zip(self.pairs.tolist(), self.bigrams.tolist(), strict=True):
            found.setdefault(histories[a], {})[words[b]] = value
        return found

    def log_next(self, history: str, word: str) -> float:
        """The log probability that ``word`` follows ``history``."""
        backed_off = self.back_offs.get(history, 0.0) + self.unigrams.get(word, -math.inf)
        return self.followers.get(history, {}).get(word, backed_off)

    def log_prob(self, transcript: str) -> float:
        """A sentence's natural log probability, its end included."""
        pairs = itertools.pairwise([START, *words_of(transcript), END])
        return sum(itertools.starmap(self.log_next, pairs))

    def _shown(self) -> dict[str, Any]:
        return {"n_words": len(self.words), "n_bigrams": self.n_bigrams}
