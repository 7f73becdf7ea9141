"""Graphs over words: one sentence, or all that a language model allows."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from hmmtorch import limits
from hmmtorch.decoding.language_model import END, START, LanguageModel

_ADVICE = "Prune the language model, or use one whose bigrams are no less likely than backing off."


class Grammar(NamedTuple):
    """Words between places, of which the first is the start. Weights are logarithms.

    Attributes:
        words: Each is a word, the place that it leads to, and the weight of going there.
        links: For each place, the weight of each word that can follow, by its index in ``words``.
        ends: For each place, the weight of stopping.
        back_offs: For some places but the first, the weight of going on as if from the last place.
    """

    words: list[tuple[Any, int, float]]
    links: list[dict[int, float]]
    ends: list[float]
    back_offs: dict[int, float]


def sentence(words: Sequence[str], log_weight: float = 0.0) -> Grammar:
    steps = [(word, place, 0.0) for place, word in enumerate(words, 1)]
    links = [{place: 0.0} for place in range(len(words))]
    return Grammar(steps, [*links, {}], [-math.inf] * len(words) + [log_weight], {})


def loop(words: Sequence[Any]) -> Grammar:
    """Any sequence of equally likely words."""
    links = dict.fromkeys(range(len(words)), -math.log(len(words)))
    return Grammar([(word, 0, 0.0) for word in words], [links], [0.0], {})


def language(
    model: LanguageModel, vocabulary: Collection[str], weight: float, penalty: float, summed: bool
) -> Grammar:
    """Each sentence, weighted by ``weight`` times its log probability less ``penalty`` a word.

    Args:
        summed: A bigram's words can also be reached by backing off. This makes the sum of the two
            ways right, and otherwise the better of them is.
    """
    words = [word for word in model.words if word in vocabulary]
    numbers = {word: number for number, word in enumerate(words)}
    histories = [START, *(word for word in words if word in model.followers)]
    places = {history: place for place, history in enumerate(histories)}
    grammar, n_links = Grammar([], [], [], {}), 0
    for word in words:
        onward = 0.0 if word in places else weight * model.back_offs[word]
        grammar.words.append((word, places.get(word, len(places)), onward - penalty))
    for history, place in places.items():
        back_off, own = model.back_offs[history], model.followers.get(history, {})
        gaps = {x: back_off + model.unigrams[x] - own[x] for x in own if x in numbers}
        if place and all(gap <= 0 for gap in gaps.values()):
            grammar.back_offs[place] = weight * back_off
            rests = {x: -math.expm1(weight * gap) if summed else 1.0 for x, gap in gaps.items()}
            links = {x: weight * own[x] + math.log(rest) for x, rest in rests.items() if rest}
        else:  # It is the start, or backing off would beat one of its bigrams.
            links = {word: weight * model.log_next(history, word) for word in words}
        n_links += len(links)
        limits.check_limit("The links between words", n_links, limits.WORD_LINKS, _ADVICE)
        grammar.links.append({numbers[word]: value for word, value in links.items()})
        grammar.ends.append(weight * model.log_next(history, END))
    grammar.links.append({numbers[word]: weight * model.unigrams[word] for word in words})
    grammar.ends.append(weight * model.unigrams[END])
    return grammar
