"""A sweep's error rates, averaged over its seeds and set against its settings."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from scipy.special import stdtrit

from hmmtorch.evaluation.charts import Picture, interval_chart
from hmmtorch.evaluation.jobs import Job
from hmmtorch.evaluation.pages import Section

_UNSET, _SCORED_ON = "(default)", "scored on"


class Estimate(NamedTuple):
    """A mean error rate and its 95% interval."""

    mean: float
    low: float
    high: float

    @classmethod
    def over_seeds(cls, rates: Sequence[float]) -> "Estimate":
        """Student's interval. One rate says nothing of the spread, so it has no width."""
        mean, n = statistics.fmean(rates), len(rates)
        radius = float(stdtrit(n - 1, 0.975)) * statistics.stdev(rates) / n**0.5 if n > 1 else 0.0
        return cls(mean, max(0.0, mean - radius), mean + radius)

    def __str__(self) -> str:
        return f"{self.mean:.2%} ({self.low:.2%} to {self.high:.2%})"


class Outcome(NamedTuple):
    """One system under one combination of the swept settings.

    Attributes:
        error_rate: With one seed, its interval is that of the recordings.
        by_seed: Each seed's error rate.
    """

    values: tuple[str, ...]
    system: str
    error_rate: Estimate
    by_seed: dict[str, float]
    folders: list[str]


def _described(job: Job) -> dict[str, str]:
    if job.failure:
        return job.settings
    validation = any(metrics.get("validation") for metrics in job.systems.values())
    return job.settings | {_SCORED_ON: "validation" if validation else "test"}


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
        self.scored_on = sorted({_described(job)[_SCORED_ON] for job in finished})
        self.keys += [_SCORED_ON] * (len(self.scored_on) > 1)
        groups = defaultdict(list)
        for job in finished:
            for system in job.systems:
                groups[self.values(job), system].append(job)
        self._in_order = [self._outcome(*key, own) for key, own in groups.items()]
        self.outcomes = sorted(self._in_order, key=lambda outcome: outcome.error_rate.mean)
        self.systems = sorted(dict.fromkeys(system for _, system in groups), key="ml".__ne__)

    def values(self, job: Job) -> tuple[str, ...]:
        return tuple(_described(job).get(key, _UNSET if job.seed else "") for key in self.keys)

    @staticmethod
    def _outcome(values: tuple[str, ...], system: str, jobs: Sequence[Job]) -> Outcome:
        """A seed that was run twice counts once."""
        metrics = {job.seed: job.systems[system] for job in jobs}
        by_seed = {seed: own["error_rate"] for seed, own in metrics.items()}
        estimate = Estimate.over_seeds(list(by_seed.values()))
        if len(metrics) == 1:
            estimate = Estimate(estimate.mean, *metrics[jobs[0].seed]["interval_95"])
        return Outcome(values, system, estimate, by_seed, [job.folder for job in jobs])

    def summary_rows(self) -> Iterator[Sequence[str]]:
        yield *self.keys, "system", "error_rate", "low_95", "high_95", "n_seeds", "jobs"
        for values, system, estimate, by_seed, folders in self.outcomes:
            yield *values, system, *map(repr, estimate), str(len(by_seed)), " ".join(folders)

    def job_rows(self) -> Iterator[Sequence[str]]:
        figures = "error_rate", "errors", "total"
        yield "job", *self.keys, "seed", "system", *figures, "failure"
        for job in self.jobs:
            systems: dict[str, Any] = job.systems or {"": {}}
            for system, metrics in systems.items():
                cells = (str(metrics.get(name, "")) for name in figures)
                yield job.folder, *self.values(job), job.seed, system, *cells, job.failure or ""

    def ranking(self) -> Section:
        rows = [
            [
                *x.values,
                x.system,
                f"{mean:.2%}",
                f"{low:.2%} to {high:.2%}",
                str(len(x.by_seed)),
                " ".join(x.folders),
            ]
            for x in self.outcomes
            for mean, low, high in [x.error_rate]
        ]
        title = f"{' and '.join(self.scored_on).capitalize()} error, lowest first"
        note = (
            "With several seeds, the interval is Student's for their mean, and says nothing of "
            "other recordings. With one, it is that of the recordings."
        )
        if self.scored_on == ["test"] and self.keys:
            note += " To choose a setting, sweep with data.validation=true."
        columns = [*self.keys, "System", "Error", "95% interval", "Seeds", "Jobs"]
        return Section(title, columns, rows, note=note)

    def failures(self) -> Section:
        rows = [
            [x.folder, *self.values(x), *(x.systems or [""]), x.seed, x.failure or ""]
            for x in self.failed
        ]
        return Section(
            f"Failed jobs: {len(rows)}", ["Job", *self.keys, "System", "Seed", "Why"], rows
        )

    def side_by_side(self) -> Section:
        """Each later system, and the share of the first one's errors that it removes."""
        table: dict[tuple[str, ...], dict[str, Estimate]] = defaultdict(dict)
        for outcome in self.outcomes:
            table[outcome.values][outcome.system] = outcome.error_rate
        (first, *others), rows = self.systems, []
        for values, own in table.items():
            rows.append([*values, str(own.get(first, ""))])
            for name in others:
                known = name in own and first in own and own[first].mean > 0
                removed = f"{1 - own[name].mean / own[first].mean:.0%}" if known else ""
                rows[-1] += [str(own.get(name, "")), removed]
        columns = [x for name in others for x in (name.upper(), "Errors removed")]
        title = f"{first.upper()} beside {', '.join(others).upper()}"
        return Section(title, [*self.keys, first.upper(), *columns], rows)

    def _chart(self, index: int) -> Picture:
        rates: Any = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
        for outcome in self._in_order:
            for seed, rate in outcome.by_seed.items():
                rates[outcome.system][outcome.values[index]][seed].append(100 * rate)
        series = {
            system.upper(): {
                value: Estimate.over_seeds([statistics.fmean(x) for x in by_seed.values()])
                for value, by_seed in rates[system].items()
            }
            for system in self.systems
        }
        return interval_chart(self.keys[index], "Error rate (%)", series)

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
            sections.append(Section("Error against each setting", pictures=charts, note=note))
        return sections + [self.failures()] * bool(self.failed)
