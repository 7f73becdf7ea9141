"""The graph of a transcript: every reading and pronunciation, and perhaps ways around its words."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from hmmtorch.decoding.grammars import Grammar
from hmmtorch.decoding.lexical_tree import Phones
from hmmtorch.decoding.networks import Network, expand_grammar
from hmmtorch.decoding.tokens import TextToken
from hmmtorch.decoding.units import GARBAGE, SILENCE
from hmmtorch.models.aligning.vocabulary import Vocabulary
from hmmtorch.models.continuous.transcriber import Transcriber

_WEIGHT = 0.5  # Of pronunciation and silence probabilities, as a multiple of lm_weight.
_FILLER, _SKIP, _SKIPPED_WORD = -6.0, -2.0, -0.6  # In multiples of lm_weight.
_CUT_POINTS = 120  # At each end. The middle of a longer transcript is kept or skipped whole.


class Said(NamedTuple):
    """A word of a graph. With ``token`` -1 it is a *filler*: speech that is not transcribed."""

    token: int
    word: str
    phones: Phones


class TranscriptGraph(NamedTuple):
    """The word of each of the ``network``'s nodes is its key in ``words``."""

    network: Network
    words: dict[str, Said]


def _add(grammar: Grammar, words: dict[str, Said], said: Said, target: int) -> int:
    words[key := str(len(words))] = said
    grammar.words.append((key, target, 0.0))
    return len(words) - 1


def _add_fillers(grammar: Grammar, words: dict[str, Said], n: int, unit: float) -> None:
    """A filler leads from a place between tokens to the same place, or to a later one."""
    places = [x for x in range(n + 1) if min(x, n - x) <= _CUT_POINTS]
    for number, target in enumerate(places):
        filler = _add(grammar, words, Said(-1, GARBAGE, (GARBAGE,)), target)
        for before, source in enumerate(places[: number + 1]):
            skip = _SKIP + _SKIPPED_WORD * (number - before)
            grammar.links[source][filler] = unit * (_FILLER + skip * (source < target))


def transcript_graph(
    model: Transcriber, vocabulary: Vocabulary, tokens: Sequence[TextToken], *, fillers: bool
) -> TranscriptGraph:
    n, weight, words = len(tokens), _WEIGHT * model.lm_weight, dict[str, Said]()
    grammar = Grammar([], [{} for _ in range(n + 1)], [], {})  # State i is before token i.
    silence_probs = {}
    if model.word_counts.rows and model.silence_prob:
        pairs = itertools.pairwise(token.readings[0] for token in tokens)
        probs = (model.word_counts.silence_prob(x[-1], y[0]) for x, y in pairs)
        silence_probs = dict(enumerate(probs, 1))
    for number, token in enumerate(tokens):
        for reading in token.readings:
            inner = range(len(grammar.links), len(grammar.links) + len(reading) - 1)
            grammar.links.extend({} for _ in inner)
            states = itertools.pairwise([number, *inner, number + 1])
            for word, (source, target) in zip(reading, states, strict=True):
                variants = vocabulary.pronunciations(token, word)
                for phones, value in variants.items():
                    index = _add(grammar, words, Said(number, word, phones), target)
                    grammar.links[source][index] = weight * value
                if [*variants] == [(SILENCE,)]:  # It takes the whole pause.
                    silence_probs |= {source: 0.0, target: 0.0}
    if fillers:
        _add_fillers(grammar, words, n, model.lm_weight)
    grammar.ends.extend(0.0 if x == n else -math.inf for x in range(len(grammar.links)))
    parts = model.units, model.silence_prob or float(not n), weight, silence_probs
    return TranscriptGraph(expand_grammar(grammar, lambda x: [words[x].phones], *parts), words)
