"""95% intervals whose unit is the speaker, for an error rate and for a pair of systems.

Variances are the jackknife's, over the speakers and over any seeds, and take Student's t. With few
speakers a percentile bootstrap is too narrow.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit  # scipy.stats would add a second to every command.

UNKNOWN = "(unknown)"
COLUMNS = "Difference (points)", "95% interval", "Errors removed", "Its 95% interval"
NOTE = "A difference is in percentage points of error rate. The verdict is based on its interval."
_TOO_FEW, _FEW = 4, 9  # Speakers.

Array = NDArray[np.float64]
Counts = Mapping[str, tuple[float, float]]
"""Maps each speaker or recording to its number of errors, and its total of words or recordings."""


def wilson_interval(errors: float, total: float) -> tuple[float, float]:
    z, rate = float(ndtri(0.975)), errors / total
    centre = errors + z**2 / 2
    if rate > 1:  # Insertions are not a share of the words, so count them as Poisson's.
        radius = z * math.sqrt(errors + z**2 / 4)
        return (centre - radius) / total, (centre + radius) / total
    radius = z * math.sqrt(errors * (1 - rate) + z**2 / 4)
    low, high = ((centre + side * radius) / (total + z**2) for side in (-1, 1))
    return max(0.0, low), min(1.0, high)


class Estimate(NamedTuple):
    """A value and its 95% interval."""

    mean: float
    low: float
    high: float

    def widened(self, low: float, high: float) -> "Estimate":
        return Estimate(self.mean, min(self.low, low), max(self.high, high))

    @property
    def bounds(self) -> str:
        return f"{self.low:.2%} to {self.high:.2%}"

    def __str__(self) -> str:
        return f"{self.mean:.2%} ({self.bounds})"


class Tally(NamedTuple):
    """A system's ``errors`` and ``totals``, ``(seeds, units)``.

    Attributes:
        over: What the ``units`` are: ``"speakers"`` or ``"recordings"``.
    """

    over: str
    units: tuple[str, ...]
    seeds: tuple[str, ...]
    errors: Array
    totals: Array

    @classmethod
    def of(cls, over: str, by_seed: Mapping[str, Counts]) -> "Tally | None":
        """Build a tally, or None unless all seeds share their units and two or more have words."""
        first = next(iter(by_seed.values()))
        if sum(total > 0 for _, total in first.values()) < 2:
            return None
        if any(own.keys() != first.keys() for own in by_seed.values()):
            return None
        units, seeds = tuple(sorted(first)), tuple(sorted(by_seed))
        counts = np.array([[by_seed[seed][x] for x in units] for seed in seeds], np.float64)
        return cls(over, units, seeds, counts[..., 0], counts[..., 1])

    @classmethod
    def mean(cls, tallies: Sequence["Tally | None"]) -> "Tally | None":
        """For each seed, the mean of the ``tallies`` that have it. None if their units differ."""
        known = [x for x in tallies if x and tallies[0] and x[:2] == tallies[0][:2]]
        if len(known) < len(tallies):
            return None
        seeds = tuple(sorted({seed for x in known for seed in x.seeds}))
        counts = [(x.seeds, np.array([x.errors, x.totals])) for x in known]
        rows = ([both[:, own.index(s)] for own, both in counts if s in own] for s in seeds)
        means = np.array([np.mean(row, 0) for row in rows])
        return cls(*known[0][:2], seeds, means[:, 0], means[:, 1])

    def sums(self, without: str | None = None) -> Array:
        """The errors and totals ``(2, units)``, averaged over the seeds, or over all but one."""
        kept = [seed != without or len(self.seeds) == 1 for seed in self.seeds]
        return np.array([self.errors[kept].mean(0), self.totals[kept].mean(0)])

    def error_rate(self) -> Estimate:
        """The error rate and its 95% interval, which is never narrower than Wilson's. Speakers'
        rates are skewed, so it is a score interval whose variance grows with the rate."""
        errors, total = self.sums().sum(1).tolist()
        rate, (low, high) = errors / total, wilson_interval(errors, total)
        if errors:
            spread = (_radius(lambda x: x[0] / x[1], [self]) / rate) ** 2
            factor = 1 + spread / 2 + math.sqrt(spread + spread**2 / 4)
            ceiling = 1.0 if (self.errors <= self.totals).all() else math.inf
            low, high = min(low, rate / factor), max(high, min(ceiling, rate * factor))
        return Estimate(rate, low, high)


def _radius(statistic: Callable[..., Any], tallies: Sequence[Tally], floor: float = 0.0) -> float:
    """Half the width of the interval of a ``statistic`` of each tally's summed errors and total.
    The variance over units is at least ``floor``. Degrees of freedom are Satterthwaite's."""
    sums, seeds = [x.sums() for x in tallies], sorted({s for x in tallies for s in x.seeds})
    by_unit = statistic(*(x.sum(1, keepdims=True) - x for x in sums))
    by_seed = [statistic(*(x.sums(seed).sum(1) for x in tallies)) for seed in seeds]
    freedoms = len(by_unit) - 1, len(seeds) - 1
    variances = max(floor, freedoms[0] * np.var(by_unit)), freedoms[1] * np.var(by_seed)
    if not (variance := float(sum(variances))):
        return 0.0
    freedom = variance**2 / sum(x**2 / n for x, n in zip(variances, freedoms, strict=True) if n)
    return float(stdtrit(freedom, 0.975)) * math.sqrt(variance)


class Difference(NamedTuple):
    """A system against a baseline, on the same units.

    Attributes:
        rates: The baseline's error rate, and the system's.
        difference: The system's error rate less the baseline's.
        gain: The fraction of the baseline's errors that it removes. None if there were none.
        over, n_units: The intervals' units, ``"speakers"`` or ``"recordings"``, and their number.
    """

    rates: tuple[float, float]
    difference: Estimate
    gain: Estimate | None
    over: str
    n_units: int

    @classmethod
    def of(cls, baseline: Tally | None, system: Tally | None) -> "Difference | None":
        """The paired difference, or None unless both systems were scored on the same units."""
        if not baseline or not system or baseline[:2] != system[:2]:
            return None
        pair, before, after = [baseline, system], baseline.sums(), system.sums()
        (old, total), (new, new_total) = before.sum(1).tolist(), after.sum(1).tolist()
        rates, gain = (old / total, new / new_total), None
        # Each changed error is a chance event, even if every speaker has as many of them.
        changed = max(1.0, float(np.abs(after[0] - before[0]).sum()))
        radius = _radius(lambda x, y: y[0] / y[1] - x[0] / x[1], pair, changed / total**2)
        difference = Estimate(*(rates[1] - rates[0] + side * radius for side in (0, -1, 1)))
        if old:  # On a log scale, with half an error added, since a speaker may have them all.
            floor = changed / (old + 0.5) / (new + 0.5)
            radius = _radius(lambda x, y: np.log((y[0] + 0.5) / (x[0] + 0.5)), pair, floor)
            ratio, factor = rates[1] / rates[0], math.exp(min(radius, 20.0))
            gain = Estimate(1 - ratio, 1 - (ratio or 0.5 / old) * factor, 1 - ratio / factor)
        named = [x for x, n in zip(baseline.units, before[1], strict=True) if n and x != UNKNOWN]
        return cls(rates, difference, gain, baseline.over, len(named))

    @property
    def has_too_few_speakers(self) -> bool:
        return self.over == "speakers" and self.n_units <= _TOO_FEW

    @property
    def is_clear(self) -> bool:
        """Whether the data support a difference."""
        return self.difference.low * self.difference.high > 0 and not self.has_too_few_speakers

    def as_json(self) -> dict[str, Any]:
        return {
            "difference": self.difference.mean,
            "difference_interval_95": list(self.difference[1:]),
            "relative_gain": self.gain and self.gain.mean,
            "relative_gain_interval_95": self.gain and list(self.gain[1:]),
            "interval_over": self.over,
        }

    def cells(self) -> list[str]:
        """The table cells for ``COLUMNS``. With few errors, the gain has no useful lower bound."""
        points, low, high = (f"{100 * x:.2f}" for x in self.difference)
        gain, least, most = (f"{x:.0%}" for x in self.gain) if self.gain else ("", "", "")
        least = "none" if self.gain and self.gain.low < min(-5, 5 * self.gain.mean) else least
        return [points, f"[{low}, {high}]", gain, gain and f"[{least}, {most}]"]

    def support(self) -> str:
        """A sentence that says whether the data support a difference."""
        units = f"{self.n_units} {self.over}"
        if self.has_too_few_speakers:
            return f"There are too few speakers, {self.n_units}, to tell how others would fare."
        if self.over == "recordings":
            found = "support a real difference" if self.is_clear else "show no clear difference"
            return f"These {units} {found}, but with too few speakers named to tell for others."
        if self.is_clear:
            return f"The data, from {units}, support a real difference."
        few = f": {self.n_units} are too few speakers to show a small one" * (self.n_units <= _FEW)
        return f"Over {units}, any difference could be chance{few}."
