"""Kaldi data folders: wav.scp or feats.scp, text, and optional utt2spk, spk2gender and segments."""

import functools
import io
import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hmmtorch.data.formats.arrays import recordings_in
from hmmtorch.data.formats.commands import converted_file
from hmmtorch.data.formats.files import left_out, locate, nfc
from hmmtorch.data.formats.text import read_text, seconds
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError

_IN_ARCHIVE = re.compile(r"(.+\.ark):(\d+)(?:\[(\d+:\d+|:)(?:,(\d+:\d+|:))?\])?")
_EXTRA_ROWS = 3  # Kaldi tolerates a row range that ends this far past its matrix.
_LONGEST_KEY = 256


def _table(path: Path, encoding: str | None) -> dict[str, str]:
    """Map each line's first field to the rest of the line. A missing file gives an empty table."""
    table: dict[str, str] = {}
    text = read_text(path, encoding).replace("\ufeff", "") if path.exists() else ""
    for number, line in enumerate(io.StringIO(text, None), 1):
        key, *rest = line.strip().split(None, 1) or [""]
        if (key := nfc(key)) in table:
            raise InputError(f"{path}, line {number}, lists {key} again.")
        table |= {key: "".join(rest)} if key else {}
    return table


def _locate(written: str, folder: Path) -> Path:
    """Kaldi's paths are relative to the recipe's folder, which is somewhere above the data's."""
    return locate(written, Path(), folder, *folder.resolve().parents, folder)


def _audio(folder: Path, encoding: str | None) -> dict[str, tuple[Path, Any]]:
    """Each utterance's file, and its ``within``."""
    listing, recordings, resampled = folder / "wav.scp", {}, []
    for key, written in _table(listing, encoding).items():
        named = converted_file(written) if written.endswith("|") else (written, None, False)
        if not named or written in ("", "-") or _IN_ARCHIVE.fullmatch(written):
            raise InputError(
                f"{listing} has {written!r} for {key}, which is not a file, or a plain conversion "
                "of one by sph2pipe, flac, sox or ffmpeg. No command is ever run: give its path."
            )
        recordings[key] = _locate(named[0], folder), named[1]
        resampled += [key] * named[2]
    left_out(resampled, f"changes of rate in {listing}", "features.sample_rate sets the rate")
    parts, found = _excerpts(folder, encoding) or {key: (key, None) for key in recordings}, {}
    for key, (recording, within) in parts.items():
        if recording not in recordings:
            raise InputError(f"{listing} lacks recording {recording} of segment {key}.")
        path, channel = recordings[recording]
        if channel is not None:
            start, end, *own = within or (0.0, math.inf)
            if any(own):
                message = f"{listing} gives {recording} one channel, but {key} needs another."
                raise InputError(message)
            within = start, end, channel
        found[key] = path, within
    unused = sorted({*recordings} - {recording for recording, _ in parts.values()})
    left_out(unused, f"recordings in {listing}", "they have no segments")
    return found


def _features(folder: Path, encoding: str | None) -> dict[str, tuple[Path, Any]]:
    """Each utterance's archive and frame range.

    feats.scp may have renamed a key, so the archive's key is read from just before the offset.
    """

    @functools.cache
    def frame_ranges(path: Path) -> dict[str | None, Any]:
        return {utterance.name: utterance.within for utterance in recordings_in(path)}

    listing, found = folder / "feats.scp", {}
    for key, written in _table(listing, encoding).items():
        problem = "is not the FILE.ark:OFFSET of a matrix. No command is ever run"
        error = InputError(f"{listing} has {written!r} for {key}, which {problem}.")
        if not (match := _IN_ARCHIVE.fullmatch(written)):
            raise error
        ranges = frame_ranges(path := _locate(match[1], folder))
        # If the archive is unreadable, each utterance reports the error when it is used.
        name = None if None in ranges else _key_before(path, int(match[2]), ranges)
        if name not in ranges:
            raise error
        within, where = ranges[name], f"{listing}, at {key}"
        found[key] = path, within and _sliced(within, match[3], match[4], where)
    return found


def _sliced(within: Any, rows: str | None, columns: str | None, where: str) -> tuple[Any, ...]:
    """Apply Kaldi's inclusive row and column ranges to a matrix's frame range, ``within``."""
    start, size = within[0], within[1] - within[0]
    first, last = (0, size - 1) if rows in (None, ":") else map(int, str(rows).split(":"))
    kept = [] if columns in (None, ":") else [*map(int, str(columns).split(":"))]
    fits = first <= min(last, size - 1) and last < size + _EXTRA_ROWS and kept == sorted(kept)
    if rows and not fits:
        raise InputError(f"{where}, has a range that does not fit its matrix of {size} rows.")
    frames = start + first, start + min(last + 1, size)
    return (*frames, range(kept[0], kept[1] + 1)) if kept else frames


def _key_before(path: Path, offset: int, keys: Collection[str | None]) -> str | None:
    with path.open("rb") as file:
        file.seek(first := max(0, min(offset, path.stat().st_size) - _LONGEST_KEY))
        text = file.read(min(offset - first, _LONGEST_KEY)).decode(errors="replace")
    endings = (text[n:-1] for n in range(len(text)) if text[-1] == " ")
    return next((key for key in endings if key in keys), None)


def _excerpts(folder: Path, encoding: str | None) -> dict[str, tuple[str, Any]]:
    found = {}
    for key, text in _table(folder / "segments", encoding).items():
        where, fields = f"{folder / 'segments'}, at {key}", text.split()
        if len(fields) not in (3, 4) or not all(re.fullmatch("[0-9]{1,4}", x) for x in fields[3:]):
            wanted = "a recording, a start, an end and perhaps a channel's number"
            raise InputError(f"{where}, should have {wanted}.")
        start = seconds(fields[1], where)
        end = math.inf if re.fullmatch(r"-1([.,]0*)?", fields[2]) else seconds(fields[2], where)
        if end <= start:
            raise InputError(f"{where}, does not end after it starts.")
        found[key] = nfc(fields[0]), (start, end, *map(int, fields[3:]))
    return found


def read_kaldi_folder(
    folder: PathLike, *, labelled: bool = True, features: bool = False, encoding: str | None = None
) -> list[Utterance]:
    """The utterances of one folder, in order. ``labelled`` makes a missing transcript an error.
    The other arguments are as for ``read_kaldi``."""
    folder = user_path(folder)
    features = features or not (folder / "wav.scp").exists()
    if not (parts := (_features if features else _audio)(folder, encoding)):
        raise InputError(f"{folder} has no entries in {'feats.scp or ' * features}wav.scp.")
    names = "text", "utt2spk", "spk2gender"
    texts, speakers, sexes = (_table(folder / name, encoding) for name in names)
    if unmatched := [key for key in texts if key not in parts]:
        raise InputError(f"{folder / 'text'} has {unmatched[0]}, which has no audio.")
    unknown = [key for key in speakers if key not in parts]
    left_out(unknown, f"lines of {folder / 'utt2spk'}", "they have no audio")
    utterances = []
    for key, (path, within) in parts.items():
        if labelled and key not in texts:
            raise InputError(f"{folder / 'text'} has no transcript of {key}.")
        text, speaker = texts.get(key), nfc(speakers.get(key, "")) or None
        label = text and " ".join(nfc(text).split())
        sex = sexes.get(speaker or "")
        utterances.append(Utterance(path, label, speaker, key, sex=sex, within=within))
    return utterances


def read_kaldi(
    train: PathLike,
    test: PathLike | None = None,
    *,
    features: bool = False,
    encoding: str | None = None,
) -> Corpus:
    """Read a corpus from Kaldi data folders.

    Args:
        train, test: Folders with ``text`` and ``wav.scp`` or ``feats.scp``. ``test`` is optional.
        features: Read ``feats.scp``, even if there is a ``wav.scp``.
        encoding: The encoding of the text files, if not UTF-8.
    """
    read = functools.partial(read_kaldi_folder, features=features, encoding=encoding)
    name = str(Path(*user_path(test or train).parts[-2:]))
    return Corpus(name, read(train), [] if test is None else read(test))
