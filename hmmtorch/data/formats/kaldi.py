"""Kaldi data folders: wav.scp or feats.scp, text, and perhaps utt2spk, spk2gender and segments."""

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
    """The rest of each line, by its first word. It is empty if there is no such file."""
    table: dict[str, str] = {}
    text = read_text(path, encoding).replace("\ufeff", "") if path.exists() else ""
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        key, *rest = line.strip().split(None, 1) or [""]
        if key in table:
            raise InputError(f"{path}, line {number}, lists {key} again.")
        table |= {key: "".join(rest)} if key else {}
    return table


def _locate(written: str, folder: Path) -> Path:
    """Kaldi's paths start from the recipe's folder, which is somewhere above the data's."""
    places = (base / written for base in (Path(), folder, *folder.resolve().parents))
    return next((place for place in places if os.path.isfile(place)), folder / written)  # noqa: PTH113


def _audio(folder: Path, encoding: str | None) -> dict[str, tuple[Path, Any]]:
    """Each utterance's file, and its part of that."""
    paths = {}
    for key, written in _table(folder / "wav.scp", encoding).items():
        if written in ("", "-") or written.endswith("|") or _IN_ARCHIVE.fullmatch(written):
            raise InputError(
                f"{folder / 'wav.scp'} has {written!r} for {key}, which is not a file. No command "
                "is ever run: name the audio file. WAV, FLAC and NIST SPHERE need no converting."
            )
        paths[key] = _locate(written, folder)
    parts = _excerpts(folder, encoding) or {key: (key, None) for key in paths}
    for key, (recording, _) in parts.items():
        if recording not in paths:
            raise InputError(f"{folder / 'wav.scp'} lacks {recording}, which {key} is part of.")
    return {key: (paths[recording], within) for key, (recording, within) in parts.items()}


def _features(folder: Path, encoding: str | None) -> dict[str, tuple[Path, Any]]:
    """A place in an archive is just after its key there, which a later list may have renamed."""

    @functools.cache
    def parts(path: Path) -> dict[str | None, Any]:
        return {utterance.name: utterance.within for utterance in recordings_in(path)}

    found = {}
    for key, written in _table(folder / "feats.scp", encoding).items():
        fault = InputError(
            f"{folder / 'feats.scp'} has {written!r} for {key}, which is not the place of a matrix "
            "in an archive. No command is ever run."
        )
        if not (match := _IN_ARCHIVE.fullmatch(written)):
            raise fault
        own = parts(path := _locate(match[1], folder))
        # Of an archive that cannot be read, each utterance gets the reason when it is used.
        name = None if None in own else _key_before(path, int(match[2]), own)
        if name not in own:
            raise fault
        found[key] = path, own[name]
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
        labelled: Refuse an utterance with no transcript.
        features: Read feats.scp, even if there is a wav.scp.
    """
    folder = user_path(folder)
    features = features or not (folder / "wav.scp").exists()
    if not (parts := (_features if features else _audio)(folder, encoding)):
        raise InputError(f"{folder} has nothing in {'feats.scp or ' * features}wav.scp.")
    texts, speakers, sexes = (
        _table(folder / x, encoding) for x in ("text", "utt2spk", "spk2gender")
    )
    if strays := [key for key in texts if key not in parts]:
        raise InputError(f"{folder / 'text'} has {strays[0]}, which has no audio.")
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
    """A corpus from a training folder and, if there is one, a test folder."""
    read = functools.partial(read_kaldi_folder, features=features, encoding=encoding)
    name = str(Path(*user_path(train).parts[-2:]))
    return Corpus(name, read(train), [] if test is None else read(test))
