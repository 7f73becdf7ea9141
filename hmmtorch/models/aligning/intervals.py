"""An alignment as timed intervals: the written words, their phones, and any mismatches."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hmmtorch.decoding.networks import Node
from hmmtorch.decoding.tokens import TextToken
from hmmtorch.decoding.units import GARBAGE
from hmmtorch.models.aligning.aligner import Timing
from hmmtorch.models.alignment import Alignment

_SHORTEST_PASSAGE = 0.3  # Seconds of speech. Less is a breath or a click.


class Interval(NamedTuple):
    """A ``word``, a ``phone`` or a ``mismatch``, in seconds.

    Attributes:
        score: As ``Measures.fits``, if it was measured.
        status: For a word or a phone ``ok``, ``guessed`` or ``unknown``. For a mismatch
            ``not_spoken``, with the words as its label, or ``untranscribed``.
        text: A word, with its punctuation and the space after it.
    """

    tier: str
    label: str
    start: float
    end: float
    score: float | None = None
    status: str = "ok"
    text: str = ""


def plain_intervals(alignment: Alignment) -> list[Interval]:
    words = [Interval("word", *x, text=f"{x.label} ") for x in alignment.words]
    return words + [Interval("phone", *x) for x in alignment.phones]


def _owners(timing: Timing) -> list[int | None]:
    """Each node's index among the words, or None for a pause."""
    numbers = itertools.accumulate(bool(x.starts_word and x.word) for x in timing.path.nodes)
    return [n - 1 if x.word else None for n, x in zip(numbers, timing.path.nodes, strict=True)]


def alignment_of(timing: Timing) -> Alignment:
    """``timing`` as an ``Alignment`` of the lexicon's words, without the fillers."""
    names = [x.word if x.token >= 0 else "" for x in timing.words]
    nodes = [
        node if n is None else Node(names[n], names[n] and node.phone, *node[2:])
        for node, n in zip(timing.path.nodes, _owners(timing), strict=True)
    ]
    return timing.path._replace(nodes=nodes).alignment()


def intervals_of(
    timing: Timing, tokens: Sequence[TextToken], guessed: Collection[str]
) -> Iterator[Interval]:
    """The words, phones and mismatches of a ``timing`` whose bounds are in seconds."""
    nodes, bounds, owners = timing.path.nodes, timing.path.bounds.tolist(), _owners(timing)
    totals = np.append(0, (timing.fits * np.diff(bounds)).cumsum()).tolist()

    def interval(tier: str, label: str, first: int, stop: int, status: str) -> Interval:
        score = (totals[stop] - totals[first]) / max(bounds[stop] - bounds[first], 1e-9)
        return Interval(tier, label, bounds[first], bounds[stop], score, status)

    firsts = [*(i for i, node in enumerate(nodes) if not node.position), len(nodes)]
    spans = itertools.pairwise(firsts)
    phones = ((timing.words[n], a, b) for a, b in spans if (n := owners[a]) is not None)
    groups = [(x, [*own]) for x, own in itertools.groupby(phones, lambda phone: phone[0].token)]
    for place, (token, own) in enumerate(groups):
        first, stop = own[0][1], own[-1][2]
        if token < 0:
            before = groups[place - 1][0] + 1 if place else 0
            after = groups[place + 1][0] if place + 1 < len(groups) else len(tokens)
            text = "".join(x.text for x in tokens[before:after]).strip()
            if text or sum(bounds[b] - bounds[a] for _, a, b in own) >= _SHORTEST_PASSAGE:
                status = "not_spoken" if text else "untranscribed"
                yield Interval("mismatch", text, bounds[first], bounds[stop], None, status)
            continue
        kinds = [
            "unknown" if x.phones == (GARBAGE,) else "guessed" if x.word in guessed else "ok"
            for x, _, _ in own
        ]
        status = next((x for x in kinds if x != "ok"), "ok")
        word = interval("word", tokens[token].label, first, stop, status)
        yield word._replace(text=tokens[token].text)
        for (_, a, b), kind in zip(own, kinds, strict=True):
            if nodes[a].phone:
                yield interval("phone", nodes[a].phone, a, b, kind)
