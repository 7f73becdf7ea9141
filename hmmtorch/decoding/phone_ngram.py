"""The n-gram of phones that weights the numerators and the denominator of lattice-free MMI.

It is a bigram of *symbols*, which are phones in context. With biphones it is therefore a trigram of
phones. One more symbol, the last, is the boundary of a sentence.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hmmtorch import limits
from hmmtorch.batching.batches import Words
from hmmtorch.decoding.lexical_tree import Phones
from hmmtorch.decoding.lexicon import Lexicon
from hmmtorch.decoding.network_units import NetworkUnits
from hmmtorch.decoding.ngrams import Array
from hmmtorch.decoding.units import GARBAGE, Units

SILENCE = ("",)
_SILENCE_PROBS = 0.2, 0.8  # Assumed in counting: between words, and at each end.
_MIN_COUNT = 20  # A biphone needs this many occurrences to get its own unit.


class Bigram:
    """A Witten-Bell bigram of the symbols in ``sentences``. It backs off to the previous symbol's
    phone, and then to the frequency of each phone, and of each symbol within its phone.

    Args:
        phones: The number of each symbol's phone. The boundary is the last of both.
        allowed: Which symbols may follow each phone. Those have a probability above zero.

    Attributes:
        keys, probs: The pairs that were seen, as ``history * symbols + symbol``, and their shares.
        back_offs: For each history, the rest of the probability. ``lower`` shares it out.
    """

    def __init__(self, sentences: Iterable[list[int]], phones: Array, allowed: Array) -> None:
        self.phones, size = phones, len(phones)
        self.keys, self.probs = np.array([size**2]), np.zeros(1)  # A pair that is never asked for.
        self.back_offs, self.lower, self.unigrams = np.ones(size), allowed, np.full(size, 1 / size)
        text = np.array([size - 1, *(x for own in sentences for x in (*own, size - 1))])
        if len(text) == 1:
            return  # Every sequence has a weight of one.
        keys, counts = np.unique(text[:-1] * size + text[1:], return_counts=True)
        histories, symbols = np.divmod(keys, size)
        kinds = np.bincount(histories, minlength=size).clip(min=1)
        totals = kinds + np.bincount(histories, counts, size)
        self.keys, self.back_offs = np.append(keys, size**2), kinds / totals
        self.probs = np.append(counts / totals[histories], 0.0)

        self.unigrams = (1 + np.bincount(symbols, counts, size)) / (size + counts.sum())
        base, by_phone = allowed * self.unigrams, np.zeros((len(allowed),) * 2)
        np.add.at(by_phone.T, phones, base.T)
        base *= (np.bincount(phones, self.unigrams) / by_phone)[:, phones]
        seen = np.zeros_like(base)
        np.add.at(seen, (phones[histories], symbols), counts)
        lower = seen + np.count_nonzero(seen, 1).clip(min=1)[:, None] * base
        self.lower = lower / lower.sum(1, keepdims=True)

    @np.errstate(divide="ignore")
    def log_probs(self, histories: Any, symbols: Any) -> Array:
        places = np.searchsorted(self.keys, keys := histories * len(self.phones) + symbols)
        backed_off = self.back_offs[histories] * self.lower[self.phones[histories], symbols]
        return np.log(backed_off + self.probs[places] * (self.keys[places] == keys))


class PhoneNgram:
    """A phone n-gram. Arguments are as for ``MMILoss``, but ``context`` is units, not a model.

    Attributes:
        units: The network's units.
        symbols: The n-gram's symbols, which are ``units`` unless the units are monophones.
        outputs: Each symbol's two outputs. The boundary's second one is CTC's first blank.
        allows_any_outputs: True for CTC with no transcripts, which needs no denominator graph.
    """

    def __init__(
        self, lexicon: Lexicon, transcripts: Iterable[Words], topology: str, context: str | Units
    ) -> None:
        self.lexicon, self.is_ctc = lexicon, topology == "ctc"
        # A monophone's symbol must depend on the phones alone, and not on where the words end.
        self._spans_words = not self.is_ctc or context == "none"
        spoken, phones = self._spoken(transcripts), lexicon.phones
        if isinstance(context, Units):
            self.symbols = NetworkUnits(phones, topology, tied=context)
        else:
            self.symbols = NetworkUnits(phones, topology, self._common_biphones(spoken))
        self.units, names = self.symbols, self.symbols.unit_phones
        units: Sequence[int] = range(len(names))
        if context == "none":
            self.units = NetworkUnits(phones, topology)
            units = [self.units.unit_at([phone], 0) for phone in names]
        self.outputs = np.array([*map(self.units.outputs, units), (0, 0)])
        self.boundary, self.allows_any_outputs = len(names), self.is_ctc and not spoken
        numbers = {phone: number for number, phone in enumerate(dict.fromkeys(names))}
        allowed = np.broadcast_to(True, (len(numbers) + 1, len(names) + 1))
        if not self.allows_any_outputs:
            what, advice = "The denominator's arcs", "Use a lexicon with fewer phones."
            limits.check_limit(what, allowed.size, limits.WORD_LINKS, advice)
        if spoken:
            allowed = np.zeros_like(allowed)
            for row, before in enumerate([*numbers, ""]):
                for left in {before, self.edge(before)}:
                    allowed[row, [self.boundary, *self.symbols.units_after(left)]] = True
        symbol_phones = np.array([*map(numbers.get, names), len(numbers)])
        self.bigram = Bigram(map(self.spelled, spoken), symbol_phones, allowed)

    def pronunciations(self, word: str) -> list[Phones]:
        return self.lexicon.pronunciations.get(word) or [(GARBAGE,)]

    def edge(self, phone: str) -> str:
        """The context that a word's first or last ``phone`` gives the neighbouring word."""
        return phone if self._spans_words and phone != GARBAGE else ""

    def spelled(self, words: Sequence[Phones]) -> list[int]:
        """The symbols of some pronunciations and silences."""
        return [
            self.symbols.unit_at(word, index, left, right)
            for word, left, right in self._with_neighbours(words)
            for index in range(len(word))
        ]

    def _with_neighbours(self, words: Sequence[Phones]) -> Iterable[tuple[Phones, str, str]]:
        lasts, firsts = ([self.edge(word[i]) for word in words] for i in (-1, 0))
        return zip(words, ["", *lasts], [*firsts[1:], ""], strict=False)

    def _common_biphones(self, spoken: list[list[Phones]]) -> list[tuple[str, str]]:
        words = itertools.chain.from_iterable(map(self._with_neighbours, spoken))
        counts = Counter(x for word, left, _ in words for x in itertools.pairwise([left, *word]))
        return sorted(x for x, n in counts.items() if n >= _MIN_COUNT and x[1] not in ("", GARBAGE))

    def _spoken(self, transcripts: Iterable[Words]) -> list[list[Phones]]:
        """Random pronunciations and silences for each transcript, whatever order they come in."""
        rng, found = np.random.default_rng(0), []
        for words in sorted(transcripts):
            said: list[Phones] = []
            for i, (pause, choice) in enumerate(rng.random((len(words) + 1, 2)).tolist()):
                if not self.is_ctc and pause < _SILENCE_PROBS[i in (0, len(words))]:
                    said.append(SILENCE)
                if i < len(words):
                    options = self.pronunciations(words[i])
                    said.append(options[int(choice * len(options))])
            found.append(said)
        return found
