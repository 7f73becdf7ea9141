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
from hmmtorch.devices import widest_dtype
from hmmtorch.errors import InputError, check_count

START, END = "<s>", "</s>"


def split_transcript(transcript: str) -> list[str]:
    """Split a transcript into words, dropping the sentence markers ``<s>`` and ``</s>``."""
    return [word for word in transcript.split() if word not in (START, END)]


class LanguageModel(Component):
    """A back-off bigram language model. Make one with :meth:`estimate` or :meth:`read`.

    The constructor gives a uniform distribution over the words and the sentence end.

    Args:
        words: The vocabulary, without ``<s>`` and ``</s>``.
        n_bigrams: The number of bigrams to allocate, for loading a checkpoint.

    Attributes:
        table: Each word's unigram log probability and log back-off weight, ``(n_words + 1, 2)``.
            The last row has the log probability of ``</s>`` and the back-off weight of ``<s>``.
        pairs: Each bigram's history and word, as rows of ``table``, ``(n_bigrams, 2)``.
        bigrams: Their log probabilities, ``(n_bigrams,)``.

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

    def __init__(self, words: Sequence[str], n_bigrams: int = 0) -> None:
        super().__init__()
        self.words = list(words)
        self.n_bigrams = check_count("n_bigrams", n_bigrams, minimum=0)
        if isinstance(words, str) or not words or len({*words, START, END}) < len(words) + 2:
            raise InputError(
                f"words must be a non-empty list of distinct words, without {START} or {END}."
            )
        dtype = widest_dtype(torch.get_default_device())
        uniform = torch.tensor([-math.log(len(words) + 1), 0.0], dtype=dtype)
        self.register_buffer("table", uniform.repeat(len(words) + 1, 1))
        self.register_buffer("pairs", torch.zeros(n_bigrams, 2, dtype=torch.int64))
        self.register_buffer("bigrams", uniform.new_zeros(n_bigrams))

    @classmethod
    def read(cls, path: PathLike, *, encoding: str | None = None) -> "LanguageModel":
        """Read the ARPA file at ``path``, of order 1 or 2. ``encoding`` defaults to UTF-8."""
        grams = read_arpa(user_path(path), encoding)
        if unknown := [x for gram in grams for x in gram if (x,) not in grams and x != START]:
            raise InputError(f"{path} has a bigram with {unknown[0]!r}, which has no unigram.")
        if not set(grams) - {(START,), (END,)}:
            raise InputError(f"{path} has no words.")
        return cls._from_grams(grams)

    @classmethod
    def estimate(cls, transcripts: Iterable[str], *, order: int = 2) -> "LanguageModel":
        """Estimate a model from text.

        Args:
            transcripts: Sentences, with spaces between their words.
            order: 0 for a uniform model, 1 for unigrams, or 2 for bigrams interpolated with
                unigrams by Witten-Bell smoothing.
        """
        if check_count("The language model's order", order, minimum=0) > 2:
            raise InputError(f"The language model's order must be 0, 1 or 2, not {order}.")
        sentences = [[START, *split_transcript(text), END] for text in transcripts]
        counts = Counter(word for sentence in sentences for word in sentence[1:])
        if order == 0:
            return cls(sorted(set(counts) - {START, END}))
        unigrams = {word: count / counts.total() for word, count in counts.items()}
        grams: Grams = {(word,): (math.log(p), 0.0) for word, p in unigrams.items()}
        followers: dict[str, Counter[str]] = defaultdict(Counter)
        for sentence in sentences if order == 2 else ():
            for history, word in itertools.pairwise(sentence):
                followers[history][word] += 1
        for history, successors in followers.items():
            back_off = len(successors) / (successors.total() + len(successors))
            grams[history,] = grams.get((history,), (-math.inf,))[0], math.log(back_off)
            for word, count in successors.items():
                p = (1 - back_off) * count / successors.total() + back_off * unigrams[word]
                grams[history, word] = math.log(p), 0.0
        return cls._from_grams(grams)

    @classmethod
    def _from_grams(cls, grams: Grams) -> "LanguageModel":
        words = sorted({gram[0] for gram in grams} - {START, END})
        rows = {word: row for row, word in enumerate(words)} | {START: len(words), END: len(words)}
        pairs = [x for x in grams if len(x) == 2 and x[0] != END and x[1] != START]
        boundary = grams.get((END,), (0.0, 0.0))[0], grams.get((START,), (0.0, 0.0))[1]
        model = cls(words, len(pairs))
        model.table.copy_(model.table.new_tensor([*(grams[word,] for word in words), boundary]))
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
        """The bigram log probabilities, as ``followers[history][word]``."""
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
        """The natural log probability of the sentence ``transcript``, including its ``</s>``."""
        pairs = itertools.pairwise([START, *split_transcript(transcript), END])
        return sum(itertools.starmap(self.log_next, pairs))

    def _shown(self) -> dict[str, Any]:
        return {"n_words": len(self.words), "n_bigrams": self.n_bigrams}
