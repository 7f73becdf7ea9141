"""Reading phones and their times, and matching them to recordings."""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hmmtorch.batching.spans import Span
from hmmtorch.data.formats.audio import OVERRUN, AudioError, duration_of, sample_rate_of
from hmmtorch.data.formats.files import files_under, is_audio, left_out, log, nfc
from hmmtorch.data.formats.htk import Lines, Rows, master_entries, parse_columns
from hmmtorch.data.formats.text import read_fields, seconds
from hmmtorch.data.formats.text_grid import heard, read_text_grid
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Excerpt, Utterance, unique_ids
from hmmtorch.errors import InputError

SUFFIXES = ".phn", ".textgrid", ".lab", ".rec"

_OVERLAP_TOLERANCE = 0.0015  # Seconds by which written times may overlap.
# Patterns for the name of a TextGrid's tier of phones, most specific first.
_TIER_NAMES = (
    r"^\s*phones?\s*$",
    r"(?<![a-z])phon(es?|emes?)(?![a-z])",
    r"(?<!micro)(?<!tele)phon(?!at)",
    "",
)


def _in_order(rows: Rows, path: Path) -> tuple[Span, ...]:
    spans: list[Span] = []
    for where, (label, start, end) in rows:
        before = spans[-1].end if spans else 0.0
        if end < start or start < before - _OVERLAP_TOLERANCE:
            raise InputError(f"{where}, has {label!r} out of order, from {start:g} to {end:g} s.")
        spans.append(Span(label, max(start, before), max(end, before)))
    if not spans:
        raise InputError(f"{path} has no phones.")
    return tuple(spans)


def _text_grid(path: Path, encoding: str | None, blank: str | None) -> Rows:
    """The tier named like "phones", or else the only interval tier."""
    tiers = read_text_grid(path, encoding)
    ranks = ([spans for name, spans in tiers if re.search(x, name.lower())] for x in _TIER_NAMES)
    if len(named := next(filter(None, ranks), [])) != 1:
        raise InputError(f"{path} should have one tier named phones, not {[x for x, _ in tiers]}.")
    for label, start, end in heard(named[0], path):
        if name := "_".join(label.split()) or blank:
            yield str(path), Span(name, start, end)


def read_phones(
    path: PathLike,
    *,
    sample_rate: int = 16_000,
    blank: str | None = None,
    encoding: str | None = None,
) -> tuple[Span, ...]:
    """One recording's phones, in seconds. The file's extension gives its format.

    Args:
        sample_rate: Converts a .phn file's sample indices to seconds. In an HTK .lab file,
            integers are in units of 100 ns, and decimals are in seconds.
        blank: The label of a TextGrid's empty intervals. By default they are left out.
    """
    path = user_path(path)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path} is not a .lab, .rec, .phn or .TextGrid file.")
    if suffix == ".textgrid":
        return _in_order(_text_grid(path, encoding, blank), path)
    rate = sample_rate if suffix == ".phn" else None
    return _in_order(parse_columns(read_fields(path, encoding), rate), path)


def _ctm(lines: Lines, path: Path) -> dict[str, tuple[Span, ...]]:
    """Each recording's phones, by its id."""
    rows = defaultdict(list)
    for where, fields in lines:
        if fields[0].startswith(";;"):
            continue
        if len(fields) < 5:
            raise InputError(f"{where}, should have the fields: id channel start duration phone.")
        start, length = (seconds(x, where) for x in fields[2:4])
        rows[fields[0]].append((where, Span(fields[4], start, start + length)))
    by_time = {key: sorted(spans, key=lambda row: row[1][1:]) for key, spans in rows.items()}
    return {key: _in_order(spans, path) for key, spans in by_time.items()}


def _key(name: str) -> str:
    return nfc(name).lower()


def _by_stem(files: Iterable[Path]) -> dict[str, list[Path]]:
    found = defaultdict(list)
    for file in files:
        found[_key(file.stem)].append(file)
    return dict(found)


def label_files(folder: Path) -> dict[str, list[Path]]:
    """The label files anywhere under a folder, by their stems in lower case and NFC."""
    return _by_stem(x for x in files_under(folder) if x.suffix.lower() in SUFFIXES)


def _match_score(audio: Path, labels: Path) -> tuple[int, ...]:
    """A sort key for how likely an audio file and a label file with the same stem are a pair.

    Festival's voices keep other versions of both beside ``wav/`` and ``lab/``.
    """
    label_dirs, audio_dirs = labels.absolute().parent.parts, audio.absolute().parent.parts
    shared = sum(a == b for a, b in zip(label_dirs, audio_dirs, strict=False))
    usual = (label_dirs[-1] == "lab") + (audio_dirs[-1] == "wav")
    return label_dirs[-1] == audio_dirs[-1], shared, usual, -SUFFIXES.index(labels.suffix.lower())


def _best_label_file(audio: Path, files: list[Path]) -> Path:
    best, *others = sorted(files, key=lambda file: _match_score(audio, file), reverse=True)
    if others and _match_score(audio, others[0]) == _match_score(audio, best):
        raise InputError(f"Both {best} and {others[0]} match {audio}. Remove or rename one.")
    return best


def pair_up(recordings: Iterable[Path], files: dict[str, list[Path]]) -> dict[Path, Path]:
    """The label file of each recording that has one. A file is paired with one recording only."""
    candidates = defaultdict(list)
    for stem, paths in _by_stem(sorted(recordings)).items():
        for file in files.get(stem, ()):
            candidates[max(paths, key=lambda audio: _match_score(audio, file))].append(file)
    return {audio: _best_label_file(audio, paths) for audio, paths in candidates.items()}


def _within(phones: tuple[Span, ...], excerpt: tuple[float, ...] | None) -> tuple[Span, ...]:
    """Clip a file's phones to an excerpt, with times relative to its start."""
    start, end, *_ = excerpt or (0.0, math.inf)
    inside = (x for x in phones if x.end > start and x.start < end)
    return tuple(Span(x, max(a, start) - start, min(b, end) - start) for x, a, b in inside)


def _checked(phones: tuple[Span, ...], source: Path | Excerpt, labels: Path) -> tuple[Span, ...]:
    """Refuse times past the end of the audio. Unusable audio is reported when it is used."""
    with contextlib.suppress(AudioError, OSError):
        timed = is_audio(source.path if isinstance(source, Excerpt) else source)
        if timed and phones[-1].end > (length := duration_of(source)) + OVERRUN:
            raise InputError(
                f"{labels} has {phones[-1].label!r} up to {phones[-1].end:g} s, but {source} lasts "
                f"{length:g} s. Are the times in another unit, or of another recording?"
            )
    return phones


def phones_of(audio: Path, labels: Path, **options: Any) -> tuple[Span, ...]:
    rate = sample_rate_of(audio) if labels.suffix.lower() == ".phn" else 1
    return _checked(read_phones(labels, sample_rate=rate, **options), audio, labels)


def with_phones(corpus: Corpus, path: PathLike, *, encoding: str | None = None) -> Corpus:
    """Return a copy of ``corpus`` with phone alignments added to its training utterances.

    Args:
        path: A CTM file, an HTK master label file, or a folder of .lab, .rec, .phn or .TextGrid
            files. They are matched by the ids that ``hmmtorch align`` gives the recordings, or by
            file stem.
        encoding: The encoding of those files, if not UTF-8.
    """
    path, ids = user_path(path), unique_ids(corpus.train)
    lines = [] if path.is_dir() else read_fields(path, encoding)
    if is_master := bool(lines) and lines[0][1] == ["#!MLF!#"]:
        listed = master_entries(lines, path).items()
        entries = {name: _in_order(parse_columns(rows), name) for name, rows in listed if rows}
    else:
        entries = {path / f"{x.replace('/', '_')}.lab": y for x, y in _ctm(lines, path).items()}
    files = label_files(path) if path.is_dir() else _by_stem(entries)
    label_file_of, used = pair_up({utterance.path for utterance in corpus.train}, files), set()

    def read(labels: Path, audio: Path, source: Path | Excerpt) -> tuple[Span, ...]:
        used.add(_key(labels.stem))
        found = entries.get(labels) or phones_of(audio, labels, encoding=encoding)
        return _checked(found, source, labels if path.is_dir() else path)

    def annotate(utterance: Utterance, key: str) -> Utterance:
        audio, phones = utterance.path, None
        if _key(key) != _key(audio.stem) and _key(key) in files:
            phones = read(_best_label_file(audio, files[_key(key)]), audio, utterance.source)
        elif audio in label_file_of:
            phones = read(label_file_of[audio], audio, audio)
            # A CTM file that has the utterance's own id also has its own times.
            own = entries and not is_master and _key(key) == _key(audio.stem)
            phones = phones if own else _within(phones, utterance.within)
        return utterance._replace(phones=phones or None)

    train = list(map(annotate, corpus.train, ids))
    if not any(utterance.phones for utterance in train):
        raise InputError(f"{path} has no phones for any training recording, such as {ids[0]}.")
    used |= {_key(x) for x in (*unique_ids(corpus.test), *(u.path.stem for u in corpus.test))}
    left_out(sorted({*files} - used), f"names in {path}", "no recording has them")
    if bare := [key for key, utterance in zip(ids, train, strict=True) if not utterance.phones]:
        log.warning("%d training recordings, such as %s, have no phones.", len(bare), bare[0])
    return corpus._replace(train=train)
