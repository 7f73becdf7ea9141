"""Word-level grammars: a single sentence, a word loop, or a back-off language model."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from hmmtorch import limits
from hmmtorch.decoding.arpa import END, START
from hmmtorch.decoding.language_model import LanguageModel

_ADVICE = "Prune the language model, or use one whose bigrams are no less likely than backing off."


class Grammar(NamedTuple):
    """A weighted finite-state acceptor over words. State 0 is the start. Weights are logarithms.

    Attributes:
        words: Each is a word, the grammar state that follows it, and the weight of entering that.
        links: For each state, the weight of each word that can follow, by its index in ``words``.
        ends: Each state's final weight.
        back_offs: For states that back off (never state 0), the weight of an epsilon arc to the
            last state, which is the unigram state.
    """

    words: list[tuple[Any, int, float]]
    links: list[dict[int, float]]
    ends: list[float]
    back_offs: dict[int, float]


def sentence(words: Sequence[str], log_weight: float = 0.0) -> Grammar:
    arcs = [(word, state, 0.0) for state, word in enumerate(words, 1)]
    links = [{state: 0.0} for state in range(len(words))]
    return Grammar(arcs, [*links, {}], [-math.inf] * len(words) + [log_weight], {})


def loop(words: Sequence[Any]) -> Grammar:
    """Any sequence of equally likely words."""
    links = dict.fromkeys(range(len(words)), -math.log(len(words)))
    return Grammar([(word, 0, 0.0) for word in words], [links], [0.0], {})


def language(
    model: LanguageModel, vocabulary: Collection[str], weight: float, penalty: float, summed: bool
) -> Grammar:
    """The grammar of a language model, restricted to ``vocabulary``.

    A sentence scores ``weight`` times its log probability, minus ``penalty`` per word.

    Args:
        summed: A word with a bigram can also be reached by backing off. If True, the sum of the
            two paths has the right weight (for the forward algorithm); if False, the better one
            does (for Viterbi).
    """
    words = [word for word in model.words if word in vocabulary]
    indices = {word: index for index, word in enumerate(words)}
    histories = [START, *(word for word in words if word in model.followers)]
    states = {history: state for state, history in enumerate(histories)}
    grammar, n_links = Grammar([], [], [], {}), 0
    for word in words:
        entry_weight = 0.0 if word in states else weight * model.back_offs[word]
        grammar.words.append((word, states.get(word, len(states)), entry_weight - penalty))
    for history, state in states.items():
        back_off, bigrams = model.back_offs[history], model.followers.get(history, {})
        log_ratios = {x: back_off + model.unigrams[x] - bigrams[x] for x in bigrams if x in indices}
        if state and all(log_ratio <= 0 for log_ratio in log_ratios.values()):
            grammar.back_offs[state] = weight * back_off
            shares = {x: -math.expm1(weight * r) if summed else 1.0 for x, r in log_ratios.items()}
            links = {x: weight * bigrams[x] + math.log(p) for x, p in shares.items() if p}
        else:  # The start state, or one whose back-off path would outscore a bigram.
            links = {x: weight * bigrams.get(x, back_off + model.unigrams[x]) for x in words}
        n_links += len(links)
        limits.check_limit("The number of word arcs", n_links, limits.WORD_LINKS, _ADVICE)
        grammar.links.append({indices[word]: value for word, value in links.items()})
        grammar.ends.append(weight * bigrams.get(END, back_off + model.unigrams[END]))
    grammar.links.append({indices[word]: weight * model.unigrams[word] for word in words})
    grammar.ends.append(weight * model.unigrams[END])
    return grammar
