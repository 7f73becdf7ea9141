"""Compiling transcripts and language models into graphs of HMM states. No scores are involved."""

import hashlib
import weakref
from collections.abc import Callable, Collection, Hashable, Iterable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch

from hmmtorch import limits
from hmmtorch.batching.batches import Words
from hmmtorch.component import describe
from hmmtorch.decoding import grammars
from hmmtorch.decoding.language_model import LanguageModel
from hmmtorch.decoding.lexical_tree import LexicalTree, Phones
from hmmtorch.decoding.lexicon import Lexicon
from hmmtorch.decoding.networks import Network, expand_grammar
from hmmtorch.decoding.units import FILLERS, GARBAGE, SILENCE, Units
from hmmtorch.errors import InputError

T = TypeVar("T")

_MAX_CACHED_NODES = 1_500_000  # About 170 MB, or the transcripts of 6 hours of speech.
_ASSUMED_WORDS = 200  # For sizing batches before the language model is estimated.
_CROSS_WORD_GROWTH = 16  # Roughly how many times larger cross-word contexts make a graph.
# Lexical trees, by a hash of their inputs, so that the systems in a comparison can share a tree.
_TREES: "weakref.WeakValueDictionary[bytes, LexicalTree]" = weakref.WeakValueDictionary()


class Latest(dict[str, Any]):
    """A cache of the latest value under each name. Threads may share it."""

    def made(self, name: str, key: Hashable, make: Callable[[], T]) -> T:
        """The value under ``name`` if it was made for ``key``, or else a new one."""
        if (entry := self.get(name)) is None or entry[0] != key:
            entry = self[name] = None  # The old value's memory is freed first.
            entry = self[name] = key, make()
        return entry[1]


class Weights(NamedTuple):
    """The language model's weight, and the penalty per word."""

    lm_weight: float
    insertion_penalty: float


class GraphCompiler:
    """Expands words into the states of their ``units``, with optional silences between them.

    A word that is not in ``lexicon`` gets the garbage model, if the units have one.
    """

    def __init__(
        self, lexicon: Lexicon, units: Units, silence_prob: float, unseen_phones: Collection[str]
    ) -> None:
        if units.topology.blank and not silence_prob:
            raise InputError("silence_prob must be above 0 for CTC, whose silence is the blank.")
        self.lexicon, self.units, self.silence_prob = lexicon, units, silence_prob
        self._unseen_phones = frozenset(unseen_phones)
        self._networks: dict[tuple[Words | None, float], Network] = {}
        self._n_cached_nodes = 0

    def seen_pronunciations(self, word: str) -> list[Phones]:
        """A word's pronunciations, except untrained fillers and those with a phone unseen in
        training, whose broad model would match any unfamiliar sound."""
        seen = filter(self._unseen_phones.isdisjoint, self.lexicon.pronunciations[word])
        return [phones for phones in seen if self._as_spoken(phones) is phones]

    def _as_spoken(self, phones: Phones) -> Phones:
        """A filler is silence or garbage, unless the model was trained on it as a phone."""
        if len(phones) > 1 or (filler := FILLERS.get(phones[0])) is None:
            return phones
        untrained = phones[0] in self._unseen_phones or phones[0] not in self.units.phones
        return (filler,) if untrained and (filler == SILENCE or self.units.garbage) else phones

    def pronunciations(self, word: str) -> list[Phones]:
        """The pronunciations with which a transcript's ``word`` is aligned."""
        if self.units.garbage and word not in self.lexicon.pronunciations:
            return [(GARBAGE,)]
        variants = [*map(self._as_spoken, self.lexicon.pronunciations[word])]
        return [x for x in variants if self._unseen_phones.isdisjoint(x)] or variants

    def expand(
        self, grammar: grammars.Grammar, weight: float, units: Units | None = None
    ) -> Network:
        """``expand_grammar``, by default with this compiler's ``units``."""
        silence_prob = self.silence_prob or float(not grammar.words)  # No words: all is silence.
        units = units or self.units
        return expand_grammar(grammar, self.pronunciations, units, silence_prob, weight)

    def networks(self, transcripts: Iterable[Words | None], weight: float = 1.0) -> list[Network]:
        """Each transcript's network. For None, it is a free loop over all the units."""
        return [self._network(words, weight) for words in transcripts]

    def _network(self, words: Words | None, weight: float) -> Network:
        if (network := self._networks.get((words, weight))) is None:
            free = words is None
            grammar = grammars.loop(self.units.distinct) if free else grammars.sentence(words or ())
            network = self.expand(grammar, weight)
            if self._n_cached_nodes < _MAX_CACHED_NODES:
                self._networks[words, weight] = network
                self._n_cached_nodes += len(network.nodes)
        return network


class WordGraphs:
    """The decoding graphs of a language model, each compiled when it is first used.

    Before estimation, ``model`` is just the n-gram order, and only the graphs' sizes are known.
    """

    def __init__(self, compiler: GraphCompiler, model: LanguageModel | int) -> None:
        self.compiler, self._model, self._graphs = compiler, model, Latest()

    @property
    def language_model(self) -> LanguageModel:
        if not isinstance(self._model, LanguageModel):
            raise InputError("The transcriber has no language model yet. Call fit first.")
        return self._model

    @cached_property
    def bigram_model(self) -> LanguageModel:
        return self.language_model.up_to_bigrams()

    def pronunciations(self) -> dict[str, list[Phones]]:
        """The words that can be recognised, each with its usable pronunciations."""
        entries, seen = self.compiler.lexicon.pronunciations, self.compiler.seen_pronunciations
        return {x: y for x in self.language_model.words if x in entries and (y := seen(x))}

    @cached_property
    def n_states(self) -> int:
        """About how many states :meth:`network` has."""
        entries, units = self.compiler.lexicon.pronunciations, self.compiler.units
        words = getattr(self._model, "words", None) or list(entries)[:_ASSUMED_WORDS]
        n_phones = sum(len(phones) for word in words for phones in entries.get(word, ()))
        return n_phones * units.n_states * _CROSS_WORD_GROWTH**units.cross_word

    def _bigrams_fit(self) -> bool:
        few = getattr(self._model, "n_bigrams", 0) < limits.WORD_LINKS // 2
        return few and self.n_states <= limits.GRAPH_STATES

    def is_small(self) -> bool:
        """Return True if :meth:`network` holds the whole model: at most bigrams, and few enough."""
        model = self._model
        return model <= 2 if isinstance(model, int) else not model.n_longer and self._bigrams_fit()

    def check_size(self) -> None:
        if not self._bigrams_fit():
            raise InputError(
                "This needs a graph of the language model's bigrams, of at most about "
                f"{limits.GRAPH_STATES:,} states. For discriminative training beyond that, use "
                "LargeVocabularyTranscriber or experiment=large_vocabulary."
            )

    def network(self, weights: Weights, *, summed: bool) -> Network:
        """The graph of the bigrams, for the forward algorithm if ``summed`` or else for Viterbi."""
        self.check_size()

        def make() -> Network:
            grammar = grammars.language(self.bigram_model, self.pronunciations(), *weights, summed)
            return self.compiler.expand(grammar, weights.lm_weight)

        return self._graphs.made("sum" if summed else "best", weights, make)

    def tree(self, weights: Weights, device: torch.device) -> LexicalTree:
        def make() -> LexicalTree:
            words, units, model = self.pronunciations(), self.compiler.units, self.language_model
            rest = self.compiler.silence_prob, model, *weights, device
            digest = hashlib.sha256(repr((words, describe(units), model.words, rest)).encode())
            for table in model.buffers():
                digest.update(table.cpu().flatten().view(torch.uint8).numpy().data)
            key = digest.digest()
            return _TREES.get(key) or _TREES.setdefault(key, LexicalTree(words, units, *rest))

        return self._graphs.made("tree", (weights, device), make)
