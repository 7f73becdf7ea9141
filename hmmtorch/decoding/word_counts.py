"""Pronunciation and silence probabilities, from the training alignments (Chen and others, 2015)."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hmmtorch.component import Component
from hmmtorch.decoding.networks import Node

_PRIOR_WORDS = 4.0  # The pseudo-count that smooths a word's pause rate towards the overall rate.


class WordCounts(Component):
    """Counts of each training word's pronunciations, and of the pauses around them.

    Args:
        rows: Each is a word, its phones as a string, and how often it was said so, with a pause
            before it, and with a pause after it. The ends of a recording count as half a pause.
    """

    def __init__(self, rows: Sequence[Sequence[Any]] = ()) -> None:
        super().__init__()
        self.rows = [list(row) for row in rows]

    def repr_settings(self) -> dict[str, Any]:
        return {"n_pronunciations": len(self.rows)}

    @staticmethod
    def said(nodes: Iterable[Node]) -> list[list[Any]]:
        """A row for each word on a path."""
        rows, pause = list[list[Any]](), 0.0
        for node in (x for x in nodes if not x.position):
            if not node.phone:
                pause = 1.0
            elif node.starts_word:
                if rows:
                    rows[-1][4] = pause
                rows.append([node.word, node.phone, 1, pause if rows else 0.5, 0.5])
                pause = 0.0
            else:
                rows[-1][1] += f" {node.phone}"
        return rows

    @classmethod
    def summed(cls, rows: Iterable[Sequence[Any]]) -> "WordCounts":
        totals: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0, 0, 0])
        for word, phones, n, before, after in rows:
            total = totals[word, phones]
            total[:] = total[0] + n, total[1] + before, total[2] + after
        return cls([[*key, *counts] for key, counts in sorted(totals.items())])

    @cached_property
    def _by_phones(self) -> dict[tuple[str, str], float]:
        return {(word, phones): n for word, phones, n, *_ in self.rows}

    @cached_property
    def _pause_odds(self) -> dict[str, Any]:
        """Each word's odds of a pause before and after it. Those of any other word are under ""."""
        totals: dict[str, Any] = defaultdict(lambda: np.zeros(3), {"": np.zeros(3)})
        for word, _, *counts in self.rows:
            totals[word] += counts
        n, _, n_pauses = np.sum([*totals.values()], 0)
        prior = _PRIOR_WORDS * (n_pauses + 1) / (n + 2)
        return {
            x: (y[1:] + prior) / (y[0] - y[1:] + _PRIOR_WORDS - prior) for x, y in totals.items()
        }

    @property
    def n_phones(self) -> int:
        """How many phones were spoken."""
        return sum(n * len(phones.split()) for _, phones, n, *_ in self.rows)

    def log_weights(self, word: str, variants: Sequence[tuple[str, ...]]) -> dict[Any, float]:
        """The log probability of each of a ``word``'s pronunciations, less that of the best."""
        counts = [1 + self._by_phones.get((word, " ".join(x)), 0) for x in variants]
        return {x: math.log(n / max(counts)) for x, n in zip(variants, counts, strict=True)}

    def silence_prob(self, before: str, after: str) -> float:
        """The probability of a pause between the words ``before`` and ``after``."""
        table, usual = self._pause_odds, self._pause_odds[""]
        odds = table.get(before, usual)[1] * table.get(after, usual)[0] / usual[0]
        return float(odds / (1 + odds))
