"""A sweep's error rates, averaged over its seeds and compared across its settings."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from scipy.special import stdtrit

from hmmtorch.evaluation.intervals import COLUMNS, NOTE, Difference, Estimate, Tally
from hmmtorch.evaluation.jobs import Job
from hmmtorch.evaluation.pages import Section
from hmmtorch.evaluation.report import system_title

UNSET = "(default)"
_FRACTION = "data.train_fraction"
_SCORED = {"model", "model, adapted"}  # The systems of `score`.
_UNNAMED = " But there are too few speakers named to tell for others."
_SECOND_STAGES = "train.discriminative", "train.hybrid"


class SweepPoint(NamedTuple):
    """One system under one combination of the swept settings.

    Attributes:
        interval: The units of the 95% interval, besides any seeds: ``"speakers"`` or
            ``"recordings"``. It is ``"seeds"`` if the runs kept no counts for either.
        by_seed: Each seed's error rate.
    """

    values: tuple[str, ...]
    system: str
    error_rate: Estimate
    interval: str
    scored_on: str
    by_seed: dict[str, float]
    folders: list[str]


class Contrast(NamedTuple):
    """A ``point`` beside the ``baseline`` system under the same settings."""

    baseline: SweepPoint
    point: SweepPoint
    paired: Difference | None


def over_seeds(rates: Sequence[float]) -> Estimate:
    """Student's t interval. With a single rate it has zero width."""
    mean, n = statistics.fmean(rates), len(rates)
    radius = float(stdtrit(n - 1, 0.975)) * statistics.stdev(rates) / n**0.5 if n > 1 else 0.0
    return Estimate(mean, max(0.0, mean - radius), min(mean + radius, max(1.0, *rates)))


def _scored_on(job: Job) -> str:
    return "validation" if any(x.get("validation") for x in job.systems.values()) else "test"


class Sweep:
    """A sweep's ``jobs``, and their ``outcomes``: ``SweepPoint`` objects, lowest error first.

    Attributes:
        keys: The settings that differ among the jobs.
        in_order: The outcomes, in the order of the jobs.
    """

    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs, self.failed = list(jobs), [job for job in jobs if job.failure]
        finished = [job for job in jobs if not job.failure]
        known = [job.settings for job in jobs if job.seed]
        names = dict.fromkeys(key for settings in known for key in settings)
        self.keys = [key for key in names if len({x.get(key) for x in known}) > 1]
        self.scored_on = sorted({_scored_on(job) for job in finished})
        self._groups: dict[tuple[tuple[str, ...], str, str], list[Job]] = defaultdict(list)
        for job in finished:
            for system in job.systems:
                self._groups[self.values(job), system, _scored_on(job)].append(job)
        self._tallies = {key: self._tally(key[1], jobs) for key, jobs in self._groups.items()}
        self.in_order = [self._outcome(*key) for key in self._groups]
        self.outcomes = sorted(self.in_order, key=lambda outcome: outcome.error_rate.mean)
        self.systems = sorted(dict.fromkeys(x.system for x in self.in_order), key="ml".__ne__)

    def values(self, job: Job) -> tuple[str, ...]:
        return tuple(job.settings.get(key, UNSET if job.seed else "") for key in self.keys)

    @staticmethod
    def _tally(system: str, jobs: Sequence[Job]) -> Tally | None:
        """A seed that was run twice counts once."""
        by_seed = {job.seed: job.systems[system].get("units", ("", {})) for job in jobs}
        over = by_seed[jobs[0].seed][0]
        return Tally.of(over, {seed: counts for seed, (_, counts) in by_seed.items()})

    def _outcome(self, values: tuple[str, ...], system: str, scored: str) -> SweepPoint:
        jobs, tally = self._groups[values, system, scored], self._tallies[values, system, scored]
        metrics = {job.seed: job.systems[system] for job in jobs}
        by_seed = {seed: x["error_rate"] for seed, x in metrics.items()}
        varies = len(set(by_seed.values())) > 1
        if tally and (varies or tally.over == "speakers"):
            bounds = zip(*(x["interval_95"] for x in metrics.values()), strict=True)
            estimate, over = tally.error_rate().widened(*map(statistics.fmean, bounds)), tally.over
        elif varies:
            estimate, over = over_seeds(list(by_seed.values())), "seeds"
        else:
            first = metrics[jobs[0].seed]
            estimate, over = Estimate(first["error_rate"], *first["interval_95"]), "recordings"
        return SweepPoint(values, system, estimate, over, scored, by_seed, [x.folder for x in jobs])

    def tally(self, point: SweepPoint) -> Tally | None:
        return self._tallies[point.values, point.system, point.scored_on]

    def amounts(self) -> tuple[str, dict[str, float]] | None:
        """The unit, "hours" or "recordings", and its amount for each ``data.train_fraction``."""
        found: dict[str, list[Any]] = defaultdict(list)
        for (_, system, _), jobs in self._groups.items():
            for job in jobs:
                fraction = job.settings.get(_FRACTION, UNSET)
                found[fraction].append(job.systems[system].get("training"))
        if _FRACTION not in self.keys or not all(map(all, found.values())):
            return None
        hours = [x["hours"] for own in found.values() for x in own]
        unit = "hours" if min(hours) and max(hours) >= 1 else "recordings"
        return unit, {value: statistics.fmean(x[unit] for x in own) for value, own in found.items()}

    def by_checkpoint(self) -> "Sweep":
        """For a sweep of ``score`` over checkpoints, a sweep whose systems are the checkpoints."""
        if not {*self.systems} <= _SCORED or "checkpoint" not in self.keys:
            return self

        def moved(job: Job) -> Job:
            name = (settings := dict(job.settings)).pop("checkpoint", UNSET)
            scored = (x for x in job.systems if x in _SCORED)
            systems = {x.replace("model", name, 1): job.systems[x] for x in scored}
            return job._replace(settings=settings, systems=systems)

        return Sweep([*map(moved, self.jobs)])

    def contrasts(self) -> Iterator[Contrast]:
        """Pair each later system with the first. One ML run serves every second-stage setting."""
        points = {(x.values, x.system, x.scored_on): x for x in self.in_order}
        for x in (x for x in self.in_order if x.system != self.systems[0]):
            pairs = zip(self.keys, x.values, strict=True)
            plain = tuple(UNSET if key.startswith(_SECOND_STAGES) else y for key, y in pairs)
            found = (points.get((own, self.systems[0], x.scored_on)) for own in (x.values, plain))
            if baseline := next(filter(None, found), None):
                yield Contrast(baseline, x, Difference.of(self.tally(baseline), self.tally(x)))

    def name(self, system: str, scored_on: str) -> str:
        return system_title(system, self.systems) + f" ({scored_on})" * (len(self.scored_on) > 1)

    def summary_rows(self) -> Iterator[Sequence[str]]:
        figures = "error_rate", "low_95", "high_95", "interval_over"
        yield *self.keys, "system", "scored_on", *figures, "n_seeds", "jobs"
        for x in self.outcomes:
            cells = *map(repr, x.error_rate), x.interval, str(len(x.by_seed)), "; ".join(x.folders)
            yield *x.values, x.system, x.scored_on, *cells

    def comparison_rows(self) -> Iterator[Sequence[str]]:
        names = "difference", "relative_gain"
        figures = (f"{name}{end}" for name in names for end in ("", "_low_95", "_high_95"))
        yield *self.keys, "system", "against", "scored_on", *figures, "interval_over"
        for baseline, x, paired in self.contrasts():
            if paired:
                gain = [f"{y:.6f}" for y in paired.gain] if paired.gain else [""] * 3
                cells = *(f"{y:.6f}" for y in paired.difference), *gain, paired.over
                yield *x.values, x.system, baseline.system, x.scored_on, *cells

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
            figures = f"{x.error_rate.mean:.2%}", x.error_rate.bounds, x.interval
            name = self.name(x.system, x.scored_on)
            return [*x.values, name, *figures, str(len(x.by_seed)), "; ".join(x.folders)]

        title = f"{' and '.join(self.scored_on).capitalize()} error, lowest first"
        note = "An interval covers variation between seeds as well as between the units in “Over”."
        if any(x.interval != "speakers" for x in self.outcomes):
            note += " One that is not over speakers understates how much new speakers may differ."
        if self.scored_on == ["test"] and self.keys:
            note += " To choose a setting, sweep with data.validation=true."
        columns = [*self.keys, "System", "Error", "95% interval", "Over", "Seeds", "Job no."]
        return Section(title, columns, list(map(row, self.outcomes)), note=note)

    def failures(self) -> Section:
        rows = [
            [x.folder, *self.values(x), ", ".join(x.systems), x.seed, x.failure or ""]
            for x in self.failed
        ]
        columns = ["Job", *self.keys, "System", "Seed", "Why"]
        return Section(f"Jobs with no results: {len(rows)}", columns, rows)

    def side_by_side(self) -> Section:
        """Each later system beside the first: their paired difference, and the relative gain."""
        first, *others = (system_title(x, self.systems) for x in self.systems)
        rows = []
        for baseline, x, paired in self.contrasts():
            old, new = baseline.error_rate.mean, x.error_rate.mean
            plain = [f"{100 * (new - old):.2f}", "", f"{1 - new / old:.0%}" if old else "", ""]
            cells = f"{old:.2%}", f"{new:.2%}", *(paired.cells() if paired else plain)
            rows.append([*x.values, *[self.name(x.system, x.scored_on)] * bool(others[1:]), *cells])
        own = ["System", first, "Its error"] if others[1:] else [first, others[0]]
        table = [[*self.keys, *own, *COLUMNS], *rows]
        if not any(row[-3] for row in rows):  # The runs kept no counts to make intervals from.
            table = [row[:-4] + row[-4::2] for row in table]
        return Section(f"{first} beside {' and '.join(others)}", table[0], table[1:], note=NOTE)

    def _verdict_on(self, system: str, pairs: Sequence[Difference]) -> str:
        name, first = (system_title(x, self.systems) for x in (system, self.systems[0]))
        if pairs[0].has_too_few_speakers or len(pairs) == 1:
            n_lower = sum(x.difference.mean < 0 for x in pairs)
            found = f"{name} has fewer errors than {first} in {n_lower} of {len(pairs)} settings."
            return f"{found} {pairs[0].support()}"
        signs = [x.difference.mean < 0 for x in pairs if x.is_clear]
        return (
            f"Over {pairs[0].n_units} {pairs[0].over}, {name} is clearly better than {first} in "
            f"{sum(signs)} of {len(pairs)} settings, and clearly worse in {signs.count(False)}."
        ) + _UNNAMED * (pairs[0].over == "recordings")

    def verdicts(self) -> Iterator[str]:
        compared, pairs = self.by_checkpoint(), defaultdict(list)
        for _, point, paired in compared.contrasts():
            if paired:
                pairs[point.system].append(paired)
        yield from (compared._verdict_on(*x) for x in pairs.items())
        for scored_on in self.scored_on:
            best, *others = (x for x in self.outcomes if x.scored_on == scored_on)
            settings = ", ".join(map("=".join, zip(self.keys, best.values, strict=True)))
            verdict = (
                f"The lowest {scored_on} error is {best.error_rate}, by "
                f"{system_title(best.system, self.systems)}{' with ' * bool(settings)}{settings}."
            )
            found = [y for x in others if (y := Difference.of(self.tally(best), self.tally(x)))]
            if found and found[0].has_too_few_speakers:
                verdict += f" {found[0].support()}" * (not pairs)
            elif found:
                n_clear = sum(x.is_clear for x in found)
                verdict += f" Of the {len(found)} other results, {n_clear} are clearly worse."
                verdict += _UNNAMED * (found[0].over == "recordings" and not pairs)
            yield verdict
