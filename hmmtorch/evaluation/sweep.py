"""A sweep's error rates, averaged over its seeds and compared across its settings."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from scipy.special import stdtrit

from hmmtorch.evaluation.charts import Picture, interval_chart
from hmmtorch.evaluation.jobs import Job
from hmmtorch.evaluation.pages import Section

_UNSET = "(default)"


class Estimate(NamedTuple):
    """A mean error rate and its 95% interval."""

    mean: float
    low: float
    high: float

    @classmethod
    def over_seeds(cls, rates: Sequence[float]) -> "Estimate":
        """Student's t interval. With a single rate it has zero width."""
        mean, n = statistics.fmean(rates), len(rates)
        radius = float(stdtrit(n - 1, 0.975)) * statistics.stdev(rates) / n**0.5 if n > 1 else 0.0
        return cls(mean, max(0.0, mean - radius), min(mean + radius, max(1.0, *rates)))

    def __str__(self) -> str:
        return f"{self.mean:.2%} ({self.low:.2%} to {self.high:.2%})"


class SweepPoint(NamedTuple):
    """One system under one combination of the swept settings.

    Attributes:
        interval: What its interval is over: the ``"seeds"`` or, if they all gave the same rate, the
            ``"recordings"``.
        by_seed: Each seed's error rate.
    """

    values: tuple[str, ...]
    system: str
    error_rate: Estimate
    interval: str
    scored_on: str
    by_seed: dict[str, float]
    folders: list[str]


def _scored_on(job: Job) -> str:
    return "validation" if any(x.get("validation") for x in job.systems.values()) else "test"


class Sweep:
    """Jobs, and their ``outcomes`` with the lowest error first.

    Attributes:
        keys: The settings that differ among the jobs.
    """

    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs, self.failed = list(jobs), [job for job in jobs if job.failure]
        finished = [job for job in jobs if not job.failure]
        known = [job.settings for job in jobs if job.seed]
        names = dict.fromkeys(key for settings in known for key in settings)
        self.keys = [key for key in names if len({x.get(key) for x in known}) > 1]
        self.scored_on = sorted({_scored_on(job) for job in finished})
        groups = defaultdict(list)
        for job in finished:
            for system in job.systems:
                groups[self.values(job), system, _scored_on(job)].append(job)
        self._in_order = [self._outcome(*key, group) for key, group in groups.items()]
        self.outcomes = sorted(self._in_order, key=lambda outcome: outcome.error_rate.mean)
        self.systems = sorted(dict.fromkeys(system for _, system, _ in groups), key="ml".__ne__)

    def values(self, job: Job) -> tuple[str, ...]:
        return tuple(job.settings.get(key, _UNSET if job.seed else "") for key in self.keys)

    @staticmethod
    def _outcome(
        values: tuple[str, ...], system: str, scored: str, jobs: Sequence[Job]
    ) -> SweepPoint:
        """A seed that was run twice counts once."""
        metrics = {job.seed: job.systems[system] for job in jobs}
        by_seed = {seed: x["error_rate"] for seed, x in metrics.items()}
        estimate, over = Estimate.over_seeds(list(by_seed.values())), "seeds"
        if len(set(by_seed.values())) == 1:
            first = metrics[jobs[0].seed]
            estimate, over = Estimate(first["error_rate"], *first["interval_95"]), "recordings"
        return SweepPoint(values, system, estimate, over, scored, by_seed, [x.folder for x in jobs])

    def summary_rows(self) -> Iterator[Sequence[str]]:
        figures = "error_rate", "low_95", "high_95", "interval_over"
        yield *self.keys, "system", "scored_on", *figures, "n_seeds", "jobs"
        for x in self.outcomes:
            cells = *map(repr, x.error_rate), x.interval, str(len(x.by_seed)), "; ".join(x.folders)
            yield *x.values, x.system, x.scored_on, *cells

    def _name(self, system: str, scored_on: str) -> str:
        return system.upper() + f" ({scored_on})" * (len(self.scored_on) > 1)

    def job_rows(self) -> Iterator[Sequence[str]]:
        figures = "error_rate", "errors", "total"
        yield "job", *self.keys, "seed", "system", *figures, "failure"
        for job in self.jobs:
            systems: dict[str, Any] = job.systems or {"": {}}
            for system, metrics in systems.items():
                cells = (str(metrics.get(name, "")) for name in figures)
                yield job.folder, *self.values(job), job.seed, system, *cells, job.failure or ""

    def ranking(self) -> Section:
        def row(x: SweepPoint) -> list[str]:
            mean, low, high = x.error_rate
            figures = f"{mean:.2%}", f"{low:.2%} to {high:.2%}", x.interval, str(len(x.by_seed))
            return [*x.values, self._name(x.system, x.scored_on), *figures, "; ".join(x.folders)]

        title = f"{' and '.join(self.scored_on).capitalize()} error, lowest first"
        note = (
            "An interval over seeds is Student's t, and does not cover variation between test "
            "sets. Where the seeds agree, or there is only one, it is over the recordings."
        )
        if self.scored_on == ["test"] and self.keys:
            note += " To choose a setting, sweep with data.validation=true."
        columns = [*self.keys, "System", "Error", "95% interval", "Over", "Seeds", "Jobs"]
        return Section(title, columns, list(map(row, self.outcomes)), note=note)

    def failures(self) -> Section:
        rows = [
            [x.folder, *self.values(x), *(x.systems or [""]), x.seed, x.failure or ""]
            for x in self.failed
        ]
        return Section(
            f"Failed jobs: {len(rows)}", ["Job", *self.keys, "System", "Seed", "Why"], rows
        )

    def side_by_side(self) -> Section:
        """Each later system, and its relative error reduction from the first."""
        table: dict[tuple[tuple[str, ...], str], dict[str, Estimate]] = defaultdict(dict)
        for outcome in self.outcomes:
            table[outcome.values, outcome.scored_on][outcome.system] = outcome.error_rate
        (first, *others), rows = self.systems, []
        for (values, scored_on), estimates in table.items():
            # ML has no discriminative settings, so its run serves for any of them.
            pairs = zip(self.keys, values, strict=True)
            ml_key = tuple(_UNSET if x.startswith("train.discriminative") else y for x, y in pairs)
            base = estimates.get(first) or table.get((ml_key, scored_on), {}).get(first)
            rows.append([*values, str(base or "")])
            for name in others:
                known = base and base.mean > 0 and name in estimates
                removed = f"{1 - estimates[name].mean / base.mean:.0%}" if base and known else ""
                rows[-1] += [str(estimates.get(name, "")), removed]
        columns = [x for name in others for x in (name.upper(), "Errors removed")]
        title = f"{first.upper()} beside {' and '.join(map(str.upper, others))}"
        return Section(title, [*self.keys, first.upper(), *columns], rows)

    def _chart(self, index: int) -> Picture:
        rates: dict[str, dict[str, dict[Any, list[float]]]]
        rates = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
        for x in sorted(self._in_order, key=lambda x: self.systems.index(x.system)):
            for seed, rate in x.by_seed.items():
                rates[self._name(x.system, x.scored_on)][x.values[index]][seed].append(rate)

        def percent(by_seed: dict[str, list[float]]) -> Any:
            return [
                100 * x for x in Estimate.over_seeds([*map(statistics.fmean, by_seed.values())])
            ]

        series = {
            name: {x: percent(y) for x, y in by_value.items()} for name, by_value in rates.items()
        }
        return interval_chart(self.keys[index], "Error rate (%)", series)

    def verdicts(self) -> Iterator[str]:
        for scored_on in self.scored_on:
            best, *others = (x for x in self.outcomes if x.scored_on == scored_on)
            settings = ", ".join(map("=".join, zip(self.keys, best.values, strict=True)))
            n_close = sum(x.error_rate.low <= best.error_rate.high for x in others)
            close = f" Its 95% interval overlaps those of {n_close} of the {len(others)} others."
            yield (
                f"The lowest {scored_on} error is {best.error_rate}, by {best.system.upper()}"
                f"{' with ' * bool(settings)}{settings}.{close * bool(others)}"
            )

    def sections(self) -> list[Section]:
        sections = [self.ranking()] if self.outcomes else []
        if len(self.systems) > 1:
            sections.append(self.side_by_side())
        if self.outcomes and self.keys:
            note = (
                "A point is the mean over the other settings' finished jobs. Its bar is the 95% "
                "interval over seeds, if there are several."
            )
            charts = list(map(self._chart, range(len(self.keys))))
            sections.insert(0, Section("Error against each setting", pictures=charts, note=note))
        return sections + [self.failures()] * bool(self.failed)
