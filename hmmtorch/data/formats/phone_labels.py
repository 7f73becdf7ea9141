"""Reading phones and their times: Festival and HTK .lab, TIMIT .phn, TextGrid and CTM."""

import math
import tempfile
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from hmmtorch.batching.spans import Span
from hmmtorch.data.formats.audio import files_under, sample_rate_of
from hmmtorch.data.formats.text import read_fields, read_text, seconds
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Utterance, unique_ids
from hmmtorch.errors import InputError

SUFFIXES = ".phn", ".textgrid", ".lab"

_HTK_TICKS = 1e7  # Per second.
_OVERLAP_TOLERANCE = 0.0015  # Seconds by which written times may overlap.

Rows = Iterable[tuple[str, Span]]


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


def _columns(path: Path, encoding: str | None, ticks: Callable[[list[str]], float]) -> Rows:
    """Parse a .lab or .phn file. After a header that ends with ``#``, Festival's lines are
    ``end colour label``. HTK's and TIMIT's are ``start end label``."""
    lines = read_fields(path, encoding)
    header = next((n + 1 for n, (_, fields) in enumerate(lines) if fields == ["#"]), 0)
    rate, end = 1.0 if header else ticks([x for _, fields in lines for x in fields[:2]]), 0.0
    for where, fields in lines[header:]:
        if len(fields) < 3:
            raise InputError(f"{where}, should have two numbers and a phone.")
        first, second = (seconds(x, where) / rate for x in fields[:2])
        start, end = (end, first) if header else (first, second)
        yield where, Span(fields[2], start, end)


def _text_grid(path: Path, encoding: str | None, blank: str | None) -> Rows:
    """The tier named like "phones", or else the only interval tier."""
    from praatio import textgrid
    from praatio.utilities.errors import PraatioException

    with tempfile.TemporaryDirectory() as folder:  # praatio reads files, in two encodings only.
        plain = Path(folder, "plain.TextGrid")
        plain.write_bytes(unicodedata.normalize("NFC", read_text(path, encoding)).encode())
        try:
            grid = textgrid.openTextgrid(str(plain), True, "silence", "rename")
        except (PraatioException, LookupError, ValueError, AttributeError) as error:
            raise InputError(f"{path} is not a readable TextGrid ({error}).") from None
    tiers = [tier for tier in grid.tiers if isinstance(tier, textgrid.IntervalTier)]
    named = [tier for tier in tiers if "phon" in tier.name.lower()] or tiers
    if len(named) != 1:
        raise InputError(f"{path} should have one tier named phones, not {list(grid.tierNames)}.")
    for start, end, label in named[0].entries:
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
        raise InputError(f"{path} is not a .lab, .phn or .TextGrid file.")

    def ticks(numbers: list[str]) -> float:
        if suffix == ".phn":
            return sample_rate
        return _HTK_TICKS if all(map(str.isdigit, numbers)) else 1.0

    if suffix == ".textgrid":
        return _in_order(_text_grid(path, encoding, blank), path)
    return _in_order(_columns(path, encoding, ticks), path)


def read_ctm(path: Path, encoding: str | None) -> dict[str, tuple[Span, ...]]:
    """Each recording's phones, by its id."""
    rows = defaultdict(list)
    for where, fields in read_fields(path, encoding):
        if fields[0].startswith(";;"):
            continue
        if len(fields) < 5:
            raise InputError(f"{where}, should have the fields: id channel start duration phone.")
        start, length = (seconds(x, where) for x in fields[2:4])
        rows[fields[0]].append((where, Span(fields[4], start, start + length)))
    return {
        key: _in_order(sorted(spans, key=lambda x: x[1][1:]), path) for key, spans in rows.items()
    }


def label_files(folder: Path) -> dict[str, list[Path]]:
    """The label files anywhere under a folder, by their stems in lower case."""
    found = defaultdict(list)
    for file in files_under(folder):
        if file.suffix.lower() in SUFFIXES:
            found[file.stem.lower()].append(file)
    return found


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
    by_stem = defaultdict(list)
    for audio in sorted(recordings):
        by_stem[audio.stem.lower()].append(audio)
    candidates = defaultdict(list)
    for stem, paths in by_stem.items():
        for file in files.get(stem, ()):
            candidates[max(paths, key=lambda audio: _match_score(audio, file))].append(file)
    return {audio: _best_label_file(audio, paths) for audio, paths in candidates.items()}


def _within(phones: tuple[Span, ...], excerpt: tuple[float, float] | None) -> tuple[Span, ...]:
    """Clip a file's phones to an excerpt, with times relative to its start."""
    start, end = excerpt or (0.0, math.inf)
    inside = (x for x in phones if x.end > start and x.start < end)
    return tuple(Span(x, max(a, start) - start, min(b, end) - start) for x, a, b in inside)


def phones_of(audio: Path, labels: Path, **options: Any) -> tuple[Span, ...]:
    rate = sample_rate_of(audio) if labels.suffix.lower() == ".phn" else 1
    return read_phones(labels, sample_rate=rate, **options)


def with_phones(corpus: Corpus, path: PathLike, *, encoding: str | None = None) -> Corpus:
    """Return a copy of ``corpus`` with phone alignments added to its training utterances.

    Args:
        path: A CTM file, or a folder of .lab, .phn or .TextGrid files. They are matched by the
            ids that ``hmmtorch align`` gives the recordings, or by file stem.
        encoding: The encoding of those files, if not UTF-8.
    """
    path, ids = user_path(path), unique_ids(corpus.train)
    files, table = (label_files(path), {}) if path.is_dir() else ({}, read_ctm(path, encoding))

    label_file_of = pair_up({utterance.path for utterance in corpus.train}, files)

    def annotate(utterance: Utterance, key: str) -> Utterance:
        audio = utterance.path
        if key.lower() != audio.stem.lower() and key.lower() in files:
            phones = phones_of(
                audio, _best_label_file(audio, files[key.lower()]), encoding=encoding
            )
        elif audio in label_file_of:
            phones = _within(
                phones_of(audio, label_file_of[audio], encoding=encoding), utterance.within
            )
        else:
            phones = table.get(key, ())
        return utterance._replace(phones=phones or None)

    train = list(map(annotate, corpus.train, ids))
    if not any(utterance.phones for utterance in train):
        raise InputError(f"{path} has no phones for any training recording, such as {ids[0]}.")
    return corpus._replace(train=train)
