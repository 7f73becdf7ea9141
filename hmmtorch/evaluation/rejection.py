"""How the error of the accepted recordings falls as more are rejected."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from hmmtorch.evaluation.charts import Picture, line_chart
from hmmtorch.evaluation.predictions import Prediction
from hmmtorch.evaluation.significance import ErrorRate

REJECTED_FRACTIONS = (0.05, 0.1, 0.2)
_PLOTTED_PERCENTS = range(0, 51, 2)


def after_rejecting(
    predictions: Sequence[Prediction], share: float, *, by_confidence: bool = False
) -> ErrorRate:
    """The error rate after rejecting the fraction ``share`` of the labelled recordings with the
    lowest rejector score, or else confidence. Those with no prediction are rejected first."""

    def support(row: Prediction) -> float:
        value = row.confidence if by_confidence or row.support is None else row.support
        return -math.inf if value is None else value

    rows = sorted((row for row in predictions if row.label is not None), key=support)
    return ErrorRate.of(rows[int(share * len(rows) + 1e-9) :])


def rejection_metrics(predictions: Sequence[Prediction]) -> dict[str, Any]:
    """A rejector's entries in metrics.json."""
    labelled = [row for row in predictions if row.label is not None]
    kept = [x for x in labelled if x.predicted is not None and x.status != "rejected"]
    accepted = ErrorRate.of(kept)
    rates = {str(share): after_rejecting(labelled, share).rate for share in REJECTED_FRACTIONS}
    return {
        "rejection_rate": 1 - accepted.total / len(labelled),
        "accepted": accepted.as_json() if accepted.total else None,
        "error_rate_after_rejecting": rates,
    }


def rejection_chart(
    systems: Mapping[str, Sequence[Prediction]], *, by_confidence: bool = False
) -> Picture:
    lines = {}
    for name, rows in systems.items():
        shares = (percent / 100 for percent in _PLOTTED_PERCENTS)
        rates = (after_rejecting(rows, share, by_confidence=by_confidence) for share in shares)
        lines[name] = [100 * x.rate for x in rates]
    title = "Rejecting by confidence" if by_confidence else "Rejecting by the rejector's support"
    return line_chart(title, "Rejected (%)", "Error rate of the rest (%)", lines, _PLOTTED_PERCENTS)
