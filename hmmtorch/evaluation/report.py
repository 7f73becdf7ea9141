"""The HTML report that compares systems and breaks down their errors."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hmmtorch.decoding.edits import EditRules, Pair
from hmmtorch.evaluation.charts import Picture, bar_chart
from hmmtorch.evaluation.pages import Section, write_page
from hmmtorch.evaluation.predictions import Prediction
from hmmtorch.evaluation.rejection import rejection_chart
from hmmtorch.evaluation.significance import ErrorRate, McNemar

Systems = Mapping[str, Sequence[Prediction]]

_PAIRS_SHOWN, _CHANGES_SHOWN, _LABELS_SHOWN = 15, 300, 30
_SPEAKERS_DRAWN = 10
_NOTHING = "(nothing)"


class _Confusions(NamedTuple):
    """Counts by spoken and predicted label. The column None holds every other outcome."""

    spoken: dict[str, int]
    predicted: list[str | None]
    counts: Counter[tuple[str | None, str | None]]

    @classmethod
    def of(cls, predictions: Sequence[Prediction], shown: Sequence[str]) -> "_Confusions":
        rows = [row for row in predictions if row.label in shown]
        counts = Counter((x.label, x.predicted if x.predicted in shown else None) for x in rows)
        totals = Counter(str(row.label) for row in rows)
        columns = [*shown, *[None] * any(predicted_label is None for _, predicted_label in counts)]
        return cls({label: totals[label] for label in shown if totals[label]}, columns, counts)


def _errors(rate: ErrorRate) -> str:
    return f"{rate.rate:.1%} ({rate.errors} of {rate.total})" if rate.total else ""


def _verdict(systems: Systems, first: str, name: str, test: McNemar) -> str:
    old, new = (ErrorRate.of(systems[x]) for x in (first, name))
    if new.errors == old.errors:
        change = f"makes as many errors as {first}: {new.rate:.2%}"
    else:
        share = abs(new.errors / old.errors - 1) if old.errors else 0.0
        size = f"{share:.{int(share < 0.01)}%} " if share >= 0.001 else ""
        way = "fewer" if new.errors < old.errors else "more"
        change = f"makes {size}{way} errors than {first}: {new.rate:.2%} against {old.rate:.2%}"
    return f"{name} {change}. It {test}"


def _percents(rate: ErrorRate) -> tuple[float, float, float]:
    value, low, high = (rate.rate, *rate.interval) if rate.total else (0, 0, 0)
    return 100 * value, 100 * low, 100 * high


def _totals(systems: Systems, pictures: Sequence[Picture]) -> Section:
    rates, rows = {name: ErrorRate.of(x) for name, x in systems.items()}, []
    for name, rate in rates.items():
        cells = f"{rate.rate:.2%}", "{:.2%} to {:.2%}".format(*rate.interval)
        kinds = map(str, rate.edits[1:] if rate.edits else ())
        rows.append([name, *cells, f"{rate.errors} of {rate.total}", *kinds])
    edits = ["Substitutions", "Deletions", "Insertions"] if rate.edits else []
    note = (
        "The lines on the bars are 95% intervals. They and the test treat recordings as "
        "independent. Errors cluster by speaker, so new speakers may differ by more."
    )
    bars = {name: [_percents(rate)] for name, rate in rates.items()}
    chart = bar_chart("All recordings", "Word error (%)" if edits else "Error rate (%)", [""], bars)
    columns = ["System", "Error rate", "95% interval", "Errors", *edits]
    return Section("", columns, rows, [chart, *pictures], note)


def _speakers(systems: Systems) -> dict[str, list[ErrorRate]]:
    """Each speaker's rate under each system. The first system's worst speaker comes first."""
    groups: dict[str, dict[str, list[Prediction]]] = {}
    for name, predictions in systems.items():
        for row in predictions:
            if row.speaker is not None and row.label is not None:
                groups.setdefault(row.speaker, {}).setdefault(name, []).append(row)
    rates = {speaker: [*map(ErrorRate.of, own.values())] for speaker, own in groups.items()}
    return dict(sorted(rates.items(), key=lambda x: -x[1][0].errors / max(1, x[1][0].total)))


def _speaker_chart(systems: Systems, rates: Mapping[str, list[ErrorRate]]) -> Picture:
    drawn = [*rates][:_SPEAKERS_DRAWN]
    bars = {name: [_percents(rates[x][n]) for x in drawn] for n, name in enumerate(systems)}
    title = "By speaker" if len(drawn) == len(rates) else f"The {len(drawn)} hardest speakers"
    return bar_chart(title, "Error rate (%)", drawn, bars)


def _mistakes(predictions: Sequence[Prediction], rules: EditRules | None) -> Counter[Pair]:
    """Pairs of a spoken word and another that was recognised in its place."""
    wrong = [(x.label, x.predicted) for x in predictions if x.label is not None and x.errors]
    if rules is None:
        return Counter(wrong)
    return Counter(x for a, b in wrong for x in rules.pairs(a, b or "") if x[0] != x[1])


def _confused(mistakes: Mapping[str, Counter[Pair]]) -> Section:
    commonest = sum(mistakes.values(), Counter[Pair]()).most_common(_PAIRS_SHOWN)
    rows = [
        [*(word or _NOTHING for word in pair), *(str(counts[pair]) for counts in mistakes.values())]
        for pair, _ in commonest
    ]
    columns = ["Spoken", "Recognised", *mistakes]
    return Section("The most confused pairs", columns, rows, note="" if rows else "None.")


def _brief(name: str) -> str:
    """An absolute path's last folder and file. predictions.csv has it whole."""
    return str(Path("…", *Path(name).parts[-2:])) if Path(name).is_absolute() else name


def _changes(systems: Systems, name: str, *, fixed: bool) -> Section:
    first = next(iter(systems))
    rows = [
        [_brief(old.path), old.label or "", old.predicted or _NOTHING, new.predicted or _NOTHING]
        for old, new in zip(systems[first], systems[name], strict=True)
        if (new.errors < old.errors if fixed else new.errors > old.errors)
    ]
    title = f"What {name} {'fixed' if fixed else 'broke'}: {len(rows)}"
    note = f"The first {_CHANGES_SHOWN} are shown." * (len(rows) > _CHANGES_SHOWN)
    columns = ["Recording", "Spoken", first, name]
    return Section(title, columns, rows[:_CHANGES_SHOWN], note=note if rows else "None.")


def _rejection(systems: Systems) -> list[Picture]:
    charts = [rejection_chart(systems, by_confidence=True)]
    if any(row.support is not None for row in next(iter(systems.values()))):
        charts.insert(0, rejection_chart(systems))
    return charts


def write_report(
    path: Path,
    *,
    title: str,
    systems: Systems,
    tests: Mapping[tuple[str, str], McNemar],
    about: Sequence[Section],
    examples: Sequence[Section] = (),
    edit_rules: EditRules | None = None,
) -> None:
    """Write the comparison of ``systems``. ``tests`` are by a baseline's name and another's.

    Args:
        about: Further sections, on the models and their training.
        examples: Sections with recordings, which follow the error rates.
        edit_rules: How to align the words of sentences. None for isolated words.
    """
    systems = {name.upper(): predictions for name, predictions in systems.items()}
    mistakes = {name: _mistakes(rows, edit_rules) for name, rows in systems.items()}
    speakers = _speakers(systems)
    charts = [_speaker_chart(systems, speakers)] if speakers else []
    rows = [[speaker, *map(_errors, rates)] for speaker, rates in speakers.items()]
    sections = [
        _totals(systems, charts + ([] if edit_rules else _rejection(systems))),
        *examples,
        *[Section("Errors by speaker", ["Speaker", *systems], rows)] * bool(rows),
        _confused(mistakes),
        *(_changes(systems, x, fixed=y) for x in list(systems)[1:] for y in (True, False)),
        *about,
    ]
    verdicts = [_verdict(systems, x.upper(), y.upper(), test) for (x, y), test in tests.items()]
    involved = Counter(x for pairs in mistakes.values() for pair in pairs.elements() for x in pair)
    words = {x for rows in systems.values() for row in rows for x in (row.label, row.predicted)}
    labels = sorted((x for x in words if x is not None), key=lambda x: (-involved[x], x))
    shown = sorted(labels[:_LABELS_SHOWN])
    confusions = {} if edit_rules else {x: _Confusions.of(y, shown) for x, y in systems.items()}
    matrices = {"confusions": confusions, "n_shown": len(shown), "n_labels": len(labels)}
    page = {"title": title, "verdicts": verdicts, "sections": sections}
    write_page(path, "report.html.jinja", **page, **matrices)
