"""Error rates with their uncertainty, and whether two systems really differ."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from scipy.special import bdtr, ndtri  # scipy.stats would add a second to every command.

from hmmtorch.decoding import Edits
from hmmtorch.evaluation.intervals import wilson_interval
from hmmtorch.evaluation.predictions import Prediction


class ErrorRate(NamedTuple):
    """Errors among the labelled recordings, or their words. A missing prediction is an error.

    Attributes:
        sentences: For continuous speech, each recording's edits.
    """

    errors: int
    total: int
    sentences: tuple[Edits, ...] = ()

    @classmethod
    def of(cls, predictions: Sequence[Prediction]) -> "ErrorRate":
        labelled = [row for row in predictions if row.label is not None]
        sentences = tuple(row.edits for row in labelled if row.edits is not None)
        total = sum(edits.total for edits in sentences) if sentences else len(labelled)
        return cls(sum(row.errors for row in labelled), total, sentences)

    @property
    def edits(self) -> Edits | None:
        return Edits.sum(self.sentences) if self.sentences else None

    @property
    def rate(self) -> float:
        return self.errors / self.total

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval. It treats the recordings as independent, which those of one
        speaker are not, so it understates how much the next speaker may differ.

        Errors within a sentence are correlated, so for word error rates it is the normal interval
        of a ratio of sums over sentences.
        """
        if self.errors and (n := len(self.sentences)) > 1:
            squares = sum((x.errors - self.rate * x.total) ** 2 for x in self.sentences)
            radius = float(ndtri(0.975)) * math.sqrt(squares * n / (n - 1)) / self.total
            return max(0.0, self.rate - radius), self.rate + radius
        return wilson_interval(self.errors, self.total)

    def as_json(self) -> dict[str, Any]:
        counts = {"error_rate": self.rate, "errors": self.errors, "total": self.total}
        return counts | {"interval_95": list(self.interval)} | self._by_kind()

    def _by_kind(self) -> dict[str, Any]:
        if (edits := self.edits) is None:
            return {}

        def rates(total: int) -> dict[str, float]:
            counts = edits.correct, edits.insertions, edits.deletions
            names = "correct_rate", "insertion_rate", "deletion_rate"
            return {name: n / total for name, n in zip(names, counts, strict=True)}

        # Ghitza and Sondhi's eqs. 10 and 11.
        return edits._asdict() | {
            **rates(self.total),
            "of_spoken_and_inserted": rates(self.total + edits.insertions),
            "sentences": len(self.sentences),
            "sentence_errors": sum(x.errors > 0 for x in self.sentences),
        }


class McNemar(NamedTuple):
    """McNemar's exact, two-sided test of a system against a baseline on the same recordings.

    For sentences, it is the sign test of their error counts.

    Attributes:
        fixed: Recordings in which the system made fewer errors.
        broken: Recordings in which it made more.
    """

    fixed: int
    broken: int
    p_value: float

    def __str__(self) -> str:
        verdict = "significant" if self.p_value < 0.05 else "not significant"
        return (
            f"fixed {self.fixed} and broke {self.broken}. "
            f"McNemar's test: p = {self.p_value:.2g}, {verdict} at 5%."
        )


def mcnemar(baseline: Sequence[Prediction], system: Sequence[Prediction]) -> McNemar:
    """Compare two systems' predictions for the same recordings, in the same order."""
    changes = [new.errors - old.errors for old, new in zip(baseline, system, strict=True)]
    fixed, broken = sum(x < 0 for x in changes), sum(x > 0 for x in changes)
    tail = float(bdtr(min(fixed, broken), fixed + broken, 0.5))
    return McNemar(fixed, broken, min(1.0, 2 * tail))
