"""Cutting a long recording at words that are surely in place (Moreno and others, 1998).

The recording is recognised under a language model of its own transcript. An *anchor* is a run of
words that the two share, in order. However much lies between two anchors, it cannot move the rest.
"""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hmmtorch.batching.batches import Batch
from hmmtorch.batching.spans import Span
from hmmtorch.decoding import LanguageModel, Lexicon
from hmmtorch.decoding.compiler import GraphCompiler, Weights, WordGraphs
from hmmtorch.decoding.search import Pruning
from hmmtorch.decoding.tokens import TextToken
from hmmtorch.decoding.units import GARBAGE, SILENCE
from hmmtorch.models.aligning.vocabulary import Vocabulary
from hmmtorch.models.continuous.searches import BeamSearch
from hmmtorch.models.continuous.transcriber import Transcriber

_RUN = 4  # Words in an anchor. A cut is in the middle of one.
_MARGIN = 4  # Anchors beside a gap are not cut: the language model may have led the search on.
_NEAREST = 32  # How many of a run's occurrences in the transcript are tried.
_BEAM, _MAX_ACTIVE = 10.0, 1000  # The beam is in multiples of lm_weight.
_SHORTEST, _USUAL = 700, 1500  # A piece's frames. It ends at the longest pause between these.
_DOUBTFUL_WORDS = 12  # A piece is doubtful with this many successive words outside anchors.


class Cut(NamedTuple):
    """A place in a recording and its transcript. ``doubtful``: the piece before may not match."""

    frame: int
    token: int
    doubtful: bool = False


def recognizer(
    model: Transcriber, vocabulary: Vocabulary, tokens: Sequence[TextToken]
) -> tuple[list[tuple[str, int]], Callable[[Batch], list[list[Span]]]]:
    """The transcript's words, each with its token, and a function that recognises them."""
    entries, written = {}, []
    for number, token in enumerate(tokens):
        for word in token.readings[0]:
            variants = vocabulary.pronunciations(token, word).keys() - {(SILENCE,), (GARBAGE,)}
            if variants:
                entries[key := f"={word}"] = sorted(map(" ".join, variants))
                written.append((key, number))
    if not written:
        return [], lambda batch: [[] for _ in batch.indices]
    words = [word for word, _ in written]
    language = LanguageModel.estimate([" ".join(words)], order=3).to(model.device)
    compiler = GraphCompiler(Lexicon(entries), model.units, model.silence_prob, ())
    pruning = Pruning(_BEAM * max(1.0, model.lm_weight), _MAX_ACTIVE)
    search = BeamSearch(WordGraphs(compiler, language), Weights(model.lm_weight, 0.0), pruning)

    def listen(batch: Batch) -> list[list[Span]]:
        paths = model.in_input_frames(search.decode(model.acoustic_scores(batch)), batch)
        return [x.alignment().words if x else [] for x in paths]

    return written, listen


def _anchors(heard: Sequence[str], written: Sequence[str]) -> list[tuple[int, int]]:
    """The longest chain of places, rising in both, at which the two have the same run of words."""
    places = defaultdict(list)
    for j in range(len(written) - _RUN + 1):
        places[*written[j : j + _RUN]].append(j)
    ends: list[int] = []  # For each length of chain, its lowest last place in written.
    chains: list[tuple] = [()]
    for i in range(len(heard) - _RUN + 1):
        own = places.get((*heard[i : i + _RUN],), [])
        first = max(0, bisect.bisect(own, i * len(written) // len(heard)) - _NEAREST // 2)
        for j in reversed(own[first : first + _NEAREST]):
            n = bisect.bisect_left(ends, j)
            if ends[n : n + 1] != [j]:
                ends[n : n + 1], chains[n + 1 : n + 2] = [j], [(chains[n], (i, j))]
    found, chain = [], chains[-1]
    while chain:
        chain, pair = chain
        found.append(pair)
    return found[::-1]


def cuts(heard: Sequence[Span], written: Sequence[tuple[str, int]], end: Cut) -> list[Cut]:
    """Where a recording's pieces begin and end. With no anchor, it is one piece."""
    anchors = _anchors([x.label for x in heard], [word for word, _ in written])
    inner = [(i + _RUN // 2, j + _RUN // 2) for i, j in anchors]
    middles = [(0, 0), *inner, (len(heard), len(written))]
    steps = (max(b[0] - a[0], b[1] - a[1]) for a, b in itertools.pairwise(middles))
    gaps = [step >= _DOUBTFUL_WORDS + _RUN for step in steps]  # Before each anchor, and the end.
    places, doubtful = [], False
    for n, (i, j) in enumerate(inner):
        doubtful, pause = doubtful or gaps[n], heard[i].start - heard[i - 1].end
        near_gap = any(gaps[max(0, n - _MARGIN + 1) : n + _MARGIN + 1])
        if written[j][1] == written[j - 1][1] + 1 and not near_gap:
            places.append((Cut(heard[i].start - pause // 2, written[j][1], doubtful), pause))
            doubtful = False
    places.append((end._replace(doubtful=(doubtful or gaps[-1]) and bool(anchors)), end.frame))

    chosen, frames, first = [Cut(0, 0)], [cut.frame for cut, _ in places], 0
    while first < len(places):
        low, high = (bisect.bisect(frames, chosen[-1].frame + x) for x in (_SHORTEST, _USUAL))
        options = range(min(low, len(places) - 1), min(max(low + 1, high), len(places)))
        best = max(options, key=lambda x: places[x][1])
        own = itertools.islice(places, first, first := best + 1)
        chosen.append(places[best][0]._replace(doubtful=any(x.doubtful for x, _ in own)))
    return chosen
