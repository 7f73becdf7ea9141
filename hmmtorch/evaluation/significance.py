"""Error rates with their uncertainty, and whether two systems really differ."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from scipy.special import bdtr, ndtri  # scipy.stats would add a second to every command.

from hmmtorch.evaluation.predictions import Prediction


class ErrorRate(NamedTuple):
    """Errors among the labelled recordings. One with no prediction is an error."""

    errors: int
    total: int

    @classmethod
    def of(cls, predictions: Sequence[Prediction]) -> "ErrorRate":
        labelled = [row for row in predictions if row.label is not None]
        return cls(sum(not row.correct for row in labelled), len(labelled))

    @property
    def rate(self) -> float:
        return self.errors / self.total

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval. It treats the recordings as independent, which those of one
        speaker are not, so it understates how much the next speaker may differ."""
        z = float(ndtri(0.975))
        centre = self.errors + z**2 / 2
        radius = z * math.sqrt(self.errors * (1 - self.rate) + z**2 / 4)
        low, high = ((centre + side * radius) / (self.total + z**2) for side in (-1, 1))
        return max(0.0, low), min(1.0, high)

    def as_json(self) -> dict[str, Any]:
        return {"error_rate": self.rate, **self._asdict(), "interval_95": list(self.interval)}


class McNemar(NamedTuple):
    """McNemar's exact, two-sided test of a system against a baseline on the same recordings.

    Attributes:
        fixed: Recordings that only the baseline got wrong.
        broken: Recordings that only the system got wrong.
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
    changes = [new.correct - old.correct for old, new in zip(baseline, system, strict=True)]
    fixed, broken = changes.count(1), changes.count(-1)
    tail = float(bdtr(min(fixed, broken), fixed + broken, 0.5))
    return McNemar(fixed, broken, min(1.0, 2 * tail))
