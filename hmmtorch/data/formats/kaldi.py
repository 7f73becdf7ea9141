"""Kaldi data folders: wav.scp or feats.scp, text, and optional utt2spk, spk2gender and segments."""

import functools
import io
import math
import os
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hmmtorch.data.formats.arrays import recordings_in
from hmmtorch.data.formats.text import read_text, seconds
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError

_IN_ARCHIVE = re.compile(r"(.+\.ark):(\d+)")
_LONGEST_KEY = 256


def _table(path: Path, encoding: str | None) -> dict[str, str]:
    """Map each line's first field to the rest of the line. A missing file gives an empty table."""
    table: dict[str, str] = {}
    text = read_text(path, encoding).replace("\ufeff", "") if path.exists() else ""
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        key, *rest = line.strip().split(None, 1) or [""]
        if key in table:
            raise InputError(f"{path}, line {number}, lists {key} again.")
        table |= {key: "".join(rest)} if key else {}
    return table


def _locate(written: str, folder: Path) -> Path:
    """Kaldi's paths are relative to the recipe's folder, which is somewhere above the data's."""
    candidates = (base / written for base in (Path(), folder, *folder.resolve().parents))
    return next((path for path in candidates if os.path.isfile(path)), folder / written)  # noqa: PTH113


def _audio(folder: Path, encoding: str | None) -> dict[str, tuple[Path, Any]]:
    """Each utterance's file, and its start and end there if it is a segment."""
    paths = {}
    for key, written in _table(folder / "wav.scp", encoding).items():
        if written in ("", "-") or written.endswith("|") or _IN_ARCHIVE.fullmatch(written):
            raise InputError(
                f"{folder / 'wav.scp'} has {written!r} for {key}, which is not a file. No command "
                "is ever run: give the audio's path. WAV, FLAC and NIST SPHERE need no converting."
            )
        paths[key] = _locate(written, folder)
    parts = _excerpts(folder, encoding) or {key: (key, None) for key in paths}
    for key, (recording, _) in parts.items():
        if recording not in paths:
            raise InputError(f"{folder / 'wav.scp'} lacks recording {recording} of segment {key}.")
    return {key: (paths[recording], within) for key, (recording, within) in parts.items()}


def _features(folder: Path, encoding: str | None) -> dict[str, tuple[Path, Any]]:
    """Each utterance's archive and frame range.

    feats.scp may have renamed a key, so the archive's key is read from just before the offset.
    """

    @functools.cache
    def frame_ranges(path: Path) -> dict[str | None, Any]:
        return {utterance.name: utterance.within for utterance in recordings_in(path)}

    found = {}
    for key, written in _table(folder / "feats.scp", encoding).items():
        error = InputError(
            f"{folder / 'feats.scp'} has {written!r} for {key}, which is not the "
            "FILE.ark:OFFSET of a matrix. No command is ever run."
        )
        if not (match := _IN_ARCHIVE.fullmatch(written)):
            raise error
        ranges = frame_ranges(path := _locate(match[1], folder))
        # If the archive is unreadable, each utterance reports the error when it is used.
        name = None if None in ranges else _key_before(path, int(match[2]), ranges)
        if name not in ranges:
            raise error
        found[key] = path, ranges[name]
    return found


def _key_before(path: Path, offset: int, keys: Collection[str | None]) -> str | None:
    with path.open("rb") as file:
        file.seek(first := max(0, min(offset, path.stat().st_size) - _LONGEST_KEY))
        text = file.read(min(offset - first, _LONGEST_KEY)).decode(errors="replace")
    return next(
        (text[n:-1] for n in range(len(text)) if text[n:-1] in keys and text[-1] == " "), None
    )


def _excerpts(folder: Path, encoding: str | None) -> dict[str, tuple[str, Any]]:
    found = {}
    for key, text in _table(folder / "segments", encoding).items():
        where, fields = f"{folder / 'segments'}, at {key}", text.split()
        if len(fields) != 3:
            raise InputError(f"{where}, should have a recording, a start and an end.")
        start = seconds(fields[1], where)
        end = math.inf if fields[2] == "-1" else seconds(fields[2], where)
        if end <= start:
            raise InputError(f"{where}, does not end after it starts.")
        found[key] = fields[0], (start, end)
    return found


def read_kaldi_folder(
    folder: PathLike, *, labelled: bool = True, features: bool = False, encoding: str | None = None
) -> list[Utterance]:
    """The utterances of one folder, in its order.

    Args:
        labelled: Raise an error for an utterance with no transcript.
        features: Read feats.scp, even if there is a wav.scp.
    """
    folder = user_path(folder)
    features = features or not (folder / "wav.scp").exists()
    if not (parts := (_features if features else _audio)(folder, encoding)):
        raise InputError(f"{folder} has no entries in {'feats.scp or ' * features}wav.scp.")
    texts, speakers, sexes = (
        _table(folder / x, encoding) for x in ("text", "utt2spk", "spk2gender")
    )
    if unmatched := [key for key in texts if key not in parts]:
        raise InputError(f"{folder / 'text'} has {unmatched[0]}, which has no audio.")
    utterances = []
    for key, (path, within) in parts.items():
        if labelled and key not in texts:
            raise InputError(f"{folder / 'text'} has no transcript of {key}.")
        text, speaker = texts.get(key), speakers.get(key)
        label = text and " ".join(unicodedata.normalize("NFC", text).split())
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
