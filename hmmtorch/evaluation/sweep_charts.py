"""The charts of a sweep: error, and the gain over the baseline, against its settings."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence

from hmmtorch.evaluation.charts import Axis, Curves, Picture, as_numbers, interval_chart
from hmmtorch.evaluation.intervals import Estimate, Tally
from hmmtorch.evaluation.pages import Section
from hmmtorch.evaluation.sweep import Sweep, SweepPoint, over_seeds

_MOST_LINES = 6  # For each system.
_ALONG_X = "data.train_fraction", "snr"
_TITLES = {
    "snr": "Signal-to-noise ratio (dB)",
    "model.n_components": "Mixture components per state",
    "model.n_states": "States per HMM",
    "model.n_codes": "Codebook size",
}


def _axis(sweep: Sweep, index: int) -> Axis:
    key = sweep.keys[index]
    if key == "data.train_fraction" and (amounts := sweep.amounts()):
        return Axis(f"{amounts[0].capitalize()} of training speech", amounts[1])
    values = [*dict.fromkeys(x.values[index] for x in sweep.in_order)]
    return Axis(_TITLES.get(key, key), as_numbers(values))


def _averaged(sweep: Sweep, points: Sequence[SweepPoint]) -> Estimate:
    if len(points) == 1:
        return points[0].error_rate
    if tally := Tally.mean([*map(sweep.tally, points)]):
        return tally.error_rate()
    seeds = dict.fromkeys(seed for x in points for seed in x.by_seed)
    rates = ([x.by_seed[seed] for x in points if seed in x.by_seed] for seed in seeds)
    return over_seeds([*map(statistics.fmean, rates)])


def _by_system(sweep: Sweep) -> list[SweepPoint]:
    return sorted(sweep.in_order, key=lambda x: sweep.systems.index(x.system))


def _marginal(sweep: Sweep, index: int) -> Picture:
    groups = defaultdict(list)
    for x in _by_system(sweep):
        groups[sweep.name(x.system, x.scored_on), x.values[index]].append(x)
    curves: Curves = defaultdict(dict)
    for (name, value), points in groups.items():
        curves["", name][value] = _averaged(sweep, points)
    return interval_chart("", _axis(sweep, index), "Error rate (%)", curves)


def _grid(sweep: Sweep, along: int, others: Sequence[int]) -> Iterator[Picture]:
    """Charts with a line per value of setting ``others[0]``, one chart per value of the next."""
    errors: dict[str, Curves] = defaultdict(lambda: defaultdict(dict))
    gains: dict[str, Curves] = defaultdict(lambda: defaultdict(dict))

    def add(charts: dict[str, Curves], x: SweepPoint, estimate: Estimate) -> None:
        title = "".join(f"{sweep.keys[i]}={x.values[i]}" for i in others[1:])
        line = x.values[others[0]] if others else "", sweep.name(x.system, x.scored_on)
        charts[title][line][x.values[along]] = estimate

    for x in _by_system(sweep):
        add(errors, x, x.error_rate)
    for _, x, paired in sweep.contrasts():
        if paired and paired.gain:
            add(gains, x, paired.gain)
    axis, legend = _axis(sweep, along), sweep.keys[others[0]] if others else ""
    legend = _TITLES.get(legend, legend)
    removed = f"Errors of {sweep.name(sweep.systems[0], sweep.scored_on[0])} removed (%)"
    for title, curves in errors.items():
        yield interval_chart(title, axis, "Error rate (%)", curves, legend)
        if title in gains:
            yield interval_chart(title, axis, removed, gains[title], legend, signed=True)


def charts_section(sweep: Sweep) -> Section:
    """Chart up to three settings together as a grid, or else each averaged over the others."""
    values = [{x.values[i] for x in sweep.in_order} for i in range(len(sweep.keys))]

    def suits_x(i: int) -> tuple[bool, ...]:
        is_long = len(values[i]) > _MOST_LINES
        return is_long, sweep.keys[i] in _ALONG_X, bool(as_numbers([*values[i]]))

    order = sorted(range(len(values)), key=lambda i: (suits_x(i), len(values[i])), reverse=True)
    along, *others = order
    note = "The bars are 95% intervals."
    if len(others) <= 2 and all(len(values[i]) <= _MOST_LINES for i in others):
        return Section("", pictures=[*_grid(sweep, along, others)], note=note)
    note += " A point is the mean over the other settings' finished jobs."
    return Section("", pictures=[_marginal(sweep, i) for i in range(len(values))], note=note)
