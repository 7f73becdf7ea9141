"""Writing alignments: files for each utterance, and for each whole recording."""

import contextlib
import csv
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hmmtorch.data import Span, Utterance
from hmmtorch.data.formats.audio import duration_of
from hmmtorch.data.formats.text_grid import Tier, read_all_tiers
from hmmtorch.errors import InputError
from hmmtorch.evaluation.alignments import write_ctm, write_text_grid
from hmmtorch.evaluation.predictions import write_rows
from hmmtorch.evaluation.subtitles import Cue, cues_of, write_subtitles
from hmmtorch.models import Alignment
from hmmtorch.models.aligning.intervals import Interval

BY_RECORDING = "by_recording"

_BY_UTTERANCE, _STATUSES, _INTERVALS = "textgrids", "alignments.csv", "intervals.csv"
_WRITTEN = ".TextGrid", ".srt", ".vtt"
_TIERS = {"word": "words", "phone": "phones", "mismatch": "mismatches"}


class AlignResult(NamedTuple):
    """An utterance's alignment status. ``times`` and ``intervals`` count from its own start."""

    status: str
    times: Alignment | None = None
    intervals: Sequence[Interval] = ()
    misfit: float | None = None


Row = tuple[Utterance, str, AlignResult]
"""An utterance, its id and its alignment."""


def check_output(folder: Path, utterances: Sequence[Utterance]) -> None:
    """Refuse to write among the recordings, where the files would replace their transcripts."""
    own = [(folder / name).resolve() for name in (BY_RECORDING, _BY_UTTERANCE)]
    inputs = (x for u in utterances for x in (u.path, *(u.annotation or ())[:1]))
    for place in {x.parent.resolve() for x in inputs}:
        if clash := next((x for x in own if place.is_relative_to(x)), None):
            raise InputError(f"The results would replace the input in {clash}. Set another output.")


def _column(path: Path, number: int) -> set[str]:
    with contextlib.suppress(OSError, ValueError, csv.Error):
        rows = csv.reader(path.read_text(encoding="utf-8").splitlines(True))
        return {row[number].lstrip("'") for row in rows if row[number:]}
    return set()


def _remove_earlier(folder: Path) -> None:
    """Delete only the files that an earlier run's tables list, so that a user's copies stay."""
    ids, paths = _column(folder / _STATUSES, 1), map(Path, _column(folder / _INTERVALS, 0))
    names = ids | {x for path in paths for x in (path.stem, path.name)}
    stale = [folder / f"{name}.ctm" for name in Alignment._fields]
    for part, own in {_BY_UTTERANCE: ids, BY_RECORDING: names}.items():
        stale += [x for x in (folder / part).rglob("*") if x.stem in own and x.suffix in _WRITTEN]
    for file in stale:
        file.unlink(missing_ok=True)


def _write_by_utterance(rows: Sequence[Row], folder: Path) -> None:
    table = [("path", "id", "status", "misfit")]
    for utterance, key, own in rows:
        misfit = "" if own.misfit is None else f"{own.misfit:.2f}"
        table.append((utterance.name or str(utterance.path), key, own.status, misfit))
    n_columns = 3 + any(row[3] for row in table[1:])
    write_rows((row[:n_columns] for row in table), folder / _STATUSES)  # First, to list the rest.
    done = {key: own.times for _, key, own in rows if own.times}
    present = {name for times in done.values() for name in times._fields if getattr(times, name)}
    tiers = [name for name in Alignment._fields if name == "words" or name in present]
    for name in tiers:
        write_ctm({key: getattr(x, name) for key, x in done.items()}, folder / f"{name}.ctm")
    for utterance, key, own in rows:
        if own.times:
            spans = {name: getattr(own.times, name) for name in tiers}
            grid = folder / _BY_UTTERANCE / f"{key}.TextGrid"
            write_text_grid(spans, duration_of(utterance.source), grid)


def _in_recording(utterance: Utterance, outcome: AlignResult) -> list[Interval]:
    if not (shift := utterance.within and utterance.within[0]):
        return list(outcome.intervals)
    return [x._replace(start=x.start + shift, end=x.end + shift) for x in outcome.intervals]


def _label(interval: Interval) -> str:
    if interval.tier != "mismatch":
        return interval.label
    return f"{interval.status}: {interval.label}".removesuffix(": ")


def _tiers(rows: Sequence[Row]) -> list[Tier]:
    """The input's tiers, then each speaker's. Overlapping utterances get additional tiers."""
    tiers = read_all_tiers(*grid) if (grid := rows[0][0].annotation) else []
    lanes: dict[str, list[list[Interval]]] = {tier.name: [] for tier in tiers}
    for utterance, _, outcome in sorted(rows, key=lambda row: row[0].within or ()):
        own = lanes.setdefault(utterance.speaker or "", [])
        if intervals := _in_recording(utterance, outcome):
            start = min(x.start for x in intervals) + 1e-6
            if not (free := next((x for x in own if x[-1].end <= start), [])):
                own.append(free)
            free += sorted(intervals, key=lambda x: x.end)
    named = [
        (f"{speaker} ({number})".strip() if number > 1 else speaker, lane)
        for speaker, own in lanes.items()
        for number, lane in enumerate(own, 1)
    ]
    for speaker, intervals in named or [("", [])]:
        prefix = f"{speaker} - " if speaker and (named[1:] or grid) else ""
        for kind, name in _TIERS.items():
            spans = [Span(_label(x), x.start, x.end) for x in intervals if x.tier == kind]
            tiers += [Tier(prefix + name, spans)] if spans or kind == "word" else []
    return tiers


def _stems(paths: Sequence[Path]) -> list[Path]:
    """The paths relative to their common folder, without suffixes unless two would then clash."""
    whole = [Path(os.path.normpath(path.absolute())) for path in paths]
    try:
        top = Path(os.path.commonpath([x.parent for x in whole]))
        relative = [x.relative_to(top) for x in whole]
    except ValueError:  # They are on several drives.
        relative = [Path(x.drive.strip(":\\").replace("\\", "_"), *x.parts[1:]) for x in whole]
    keys = {x: str(x.with_suffix("")).casefold() for x in relative}
    counts = Counter(keys[x] for x in relative)
    return [x if counts[keys[x]] > 1 else x.with_suffix("") for x in relative]


def _write_by_recording(rows: Sequence[Row], folder: Path) -> None:
    recordings = defaultdict(list)
    table = [["path", "id", "speaker", *Interval._fields[:-1]]]
    for row in rows:
        utterance, key, outcome = row
        recordings[utterance.path].append(row)
        source = str(utterance.path), key, utterance.speaker or ""
        for tier, label, start, end, score, status, _ in _in_recording(utterance, outcome):
            numbers = f"{start:.3f}", f"{end:.3f}", "" if score is None else f"{score:.2f}"
            table.append([*source, tier, label, *numbers, status])
    write_rows(table, folder / _INTERVALS)
    for (path, own), name in zip(recordings.items(), _stems([*recordings]), strict=True):
        if any(outcome.times for _, _, outcome in own):
            stem, cues = folder / BY_RECORDING / name, list[Cue]()
            write_text_grid(_tiers(own), duration_of(path), stem.with_name(f"{stem.name}.TextGrid"))
            for utterance, _, outcome in own:
                words = [x for x in _in_recording(utterance, outcome) if x.tier == "word"]
                spans = [Span(x.text, x.start, x.end) for x in words]
                cues += cues_of(spans, utterance.speaker or "")
            write_subtitles(cues, stem)


def write_alignments(rows: Sequence[Row], folder: Path) -> None:
    """Write every alignment file in ``folder``, after removing an earlier run's files."""
    _remove_earlier(folder)
    _write_by_utterance(rows, folder)
    if rows:
        _write_by_recording(rows, folder)
