"""The HTML report that compares systems and breaks down their errors."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hmmtorch.decoding.edits import EditRules, Pair
from hmmtorch.evaluation.pages import Section, write_page
from hmmtorch.evaluation.predictions import Prediction
from hmmtorch.evaluation.rejection import rejection_chart
from hmmtorch.evaluation.significance import ErrorRate, McNemar

Systems = Mapping[str, Sequence[Prediction]]

_PAIRS_SHOWN, _CHANGES_SHOWN, _LABELS_SHOWN = 15, 300, 30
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


def _verdict(test: McNemar | None) -> str:
    return "" if test is None else f"It {test}"


def _totals(systems: Systems, tests: Mapping[str, McNemar]) -> Section:
    rows, first = [], next(iter(systems))
    for name, predictions in systems.items():
        rate = ErrorRate.of(predictions)
        cells = f"{rate.rate:.2%}", "{:.2%} to {:.2%}".format(*rate.interval)
        kinds = map(str, rate.edits[1:] if rate.edits else ())
        rows.append(
            [name, *cells, f"{rate.errors} of {rate.total}", *kinds, _verdict(tests.get(name))]
        )
    edits = ["Substitutions", "Deletions", "Insertions"] if rate.edits else []
    note = (
        "The intervals and the test treat recordings as independent. Errors cluster by speaker, so "
        "new speakers may differ by more."
    )
    columns = ["System", "Error rate", "95% interval", "Errors", *edits, f"Against {first}"]
    return Section("", columns, rows, note=note)


def _by_speaker(systems: Systems) -> Section:
    """The first system's worst speaker comes first."""
    groups: dict[str, dict[str, list[Prediction]]] = {}
    for name, predictions in systems.items():
        for row in predictions:
            if row.speaker is not None and row.label is not None:
                groups.setdefault(row.speaker, {}).setdefault(name, []).append(row)
    rates = {
        speaker: list(map(ErrorRate.of, by_system.values()))
        for speaker, by_system in groups.items()
    }
    order = sorted(rates, key=lambda x: -rates[x][0].errors / max(1, rates[x][0].total))
    rows = [[speaker, *map(_errors, rates[speaker])] for speaker in order]
    note = "" if rows else "The data names no speakers."
    return Section("Errors by speaker", ["Speaker", *systems], rows, note=note)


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


def _changes(systems: Systems, name: str, *, fixed: bool) -> Section:
    first = next(iter(systems))
    rows = [
        [old.path, old.label or "", old.predicted or _NOTHING, new.predicted or _NOTHING]
        for old, new in zip(systems[first], systems[name], strict=True)
        if (new.errors < old.errors if fixed else new.errors > old.errors)
    ]
    title = f"What {name} {'fixed' if fixed else 'broke'}: {len(rows)}"
    note = f"The first {_CHANGES_SHOWN} are shown." * (len(rows) > _CHANGES_SHOWN)
    return Section(title, ["Recording", "Spoken", first, name], rows[:_CHANGES_SHOWN], note=note)


def _rejection(systems: Systems) -> Section:
    charts = [rejection_chart(systems, by_confidence=True)]
    if any(row.support is not None for row in next(iter(systems.values()))):
        charts.insert(0, rejection_chart(systems))
    return Section("Error against rejection", pictures=charts)


def write_report(
    path: Path,
    *,
    title: str,
    systems: Systems,
    tests: Mapping[str, McNemar],
    about: Sequence[Section],
    edit_rules: EditRules | None = None,
) -> None:
    """Write the comparison of ``systems``. ``tests`` compare the others with the first.

    Args:
        about: Further sections, on the models and their training.
        edit_rules: How to align the words of sentences. None for isolated words.
    """
    systems = {name.upper(): predictions for name, predictions in systems.items()}
    mistakes = {name: _mistakes(rows, edit_rules) for name, rows in systems.items()}
    sections = [
        _totals(systems, {name.upper(): test for name, test in tests.items()}),
        _by_speaker(systems),
        _confused(mistakes),
        *(_changes(systems, x, fixed=y) for x in list(systems)[1:] for y in (True, False)),
        *([] if edit_rules else [_rejection(systems)]),
        *about,
    ]
    involved = Counter(x for pairs in mistakes.values() for pair in pairs.elements() for x in pair)
    words = {x for rows in systems.values() for row in rows for x in (row.label, row.predicted)}
    labels = sorted((x for x in words if x is not None), key=lambda x: (-involved[x], x))
    shown = sorted(labels[:_LABELS_SHOWN])
    confusions = {} if edit_rules else {x: _Confusions.of(y, shown) for x, y in systems.items()}
    matrices = {"confusions": confusions, "n_shown": len(shown), "n_labels": len(labels)}
    write_page(path, "report.html.jinja", title=title, sections=sections, **matrices)
