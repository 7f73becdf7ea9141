"""The report's sections on what was mistaken for what."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from hmmtorch.decoding.edits import Pair
from hmmtorch.evaluation.pages import Section
from hmmtorch.evaluation.predictions import Prediction

Systems = Mapping[str, Sequence[Prediction]]

_PAIRS_SHOWN, _CHANGES_SHOWN, _SENTENCES_SHOWN = 15, 300, 100
_NOTHING = "(nothing)"


def mistakes(predictions: Sequence[Prediction]) -> Counter[Pair]:
    """Pairs of a spoken word and another that was recognised in its place."""
    wrong = (x for x in predictions if x.label is not None and x.errors)
    pairs = (pair for x in wrong for pair in x.pairs or [(x.label, x.predicted)])
    return Counter(pair for pair in pairs if pair[0] != pair[1])


def _commonest(title: str, found: Mapping[str, Counter[Pair]], sides: Sequence[int]) -> Section:
    commonest = sum(found.values(), Counter[Pair]()).most_common(_PAIRS_SHOWN)
    rows = [
        [*(pair[x] or _NOTHING for x in sides), *(str(counts[pair]) for counts in found.values())]
        for pair, _ in commonest
    ]
    columns = [*(("Spoken", "Recognised")[x] for x in sides), *found]
    return Section(title, columns, rows, note="" if rows else "None.")


def confused(systems: Systems, *, sentences: bool) -> Iterator[Section]:
    found = {name: mistakes(rows) for name, rows in systems.items()}
    if not sentences:
        yield _commonest("The most confused pairs", found, [0, 1])
        return
    for kind, sides in {"substitutions": [0, 1], "deletions": [0], "insertions": [1]}.items():
        own = {
            name: Counter({x: n for x, n in counts.items() if [i for i in (0, 1) if x[i]] == sides})
            for name, counts in found.items()
        }
        yield _commonest(f"The commonest {kind}", own, sides)


def _brief(name: str) -> str:
    """An absolute path's last folder and file. predictions.csv has it whole."""
    return str(Path("…", *Path(name).parts[-2:])) if Path(name).is_absolute() else name


def worst_sentences(name: str, predictions: Sequence[Prediction]) -> Section:
    wrong = [(x, x.edits, x.pairs) for x in predictions if x.edits and x.pairs and x.errors]
    wrong.sort(key=lambda x: (-x[1].errors, x[1].total))
    sentences = [
        (f"{_brief(x.path)}: {edits.errors} wrong of {edits.total}", pairs)
        for x, edits, pairs in wrong[:_SENTENCES_SHOWN]
    ]
    note = "The spoken words are above the recognised words. Stars mark a gap."
    note += f" errors.csv has all {len(wrong)}." * (len(wrong) > _SENTENCES_SHOWN)
    title = f"The sentences with most errors, by {name}"
    return Section(title, note=note if wrong else "None.", sentences=sentences)


def changes(systems: Systems, name: str, *, fixed: bool) -> Section:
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
