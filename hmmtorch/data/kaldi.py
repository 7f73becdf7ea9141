"""Kaldi data folders: wav.scp and text, and perhaps utt2spk, spk2gender and segments."""

import io
import math
import re
import unicodedata
from pathlib import Path
from typing import Any

from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.text import read_text, seconds
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError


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


def _audio(key: str, written: str, folder: Path) -> Path:
    """Kaldi's paths start from the recipe's folder, which is somewhere above the data's."""
    if not written or written.endswith("|") or written == "-" or re.search(r"\.ark:\d+$", written):
        raise InputError(
            f"{folder / 'wav.scp'} has {written!r} for {key}, which is not a file. No command is "
            "ever run: name the audio file itself. WAV, FLAC and NIST SPHERE need no converting."
        )
    places = (base / written for base in (Path(), folder, *folder.resolve().parents))
    return next((place for place in places if place.is_file()), folder / written)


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
    folder: PathLike, *, labelled: bool = True, encoding: str | None = None
) -> list[Utterance]:
    """The utterances of one folder, in its order.

    Args:
        labelled: Refuse an utterance with no transcript.
    """
    folder = user_path(folder)
    audio, texts, speakers, sexes = (
        _table(folder / name, encoding) for name in ("wav.scp", "text", "utt2spk", "spk2gender")
    )
    if not audio:
        raise InputError(
            f"{folder} is not a Kaldi data folder: it has no wav.scp, or an empty one."
        )
    paths = {key: _audio(key, written, folder) for key, written in audio.items()}
    parts = _excerpts(folder, encoding) or {key: (key, None) for key in paths}
    if strays := [key for key in texts if key not in parts]:
        raise InputError(f"{folder / 'text'} has {strays[0]}, which has no audio.")
    utterances = []
    for key, (recording, within) in parts.items():
        if recording not in paths:
            raise InputError(f"{folder / 'wav.scp'} lacks {recording}, which {key} is part of.")
        if labelled and key not in texts:
            raise InputError(f"{folder / 'text'} has no transcript of {key}.")
        text, speaker = texts.get(key), speakers.get(key)
        label = text and " ".join(unicodedata.normalize("NFC", text).split())
        sex = sexes.get(speaker or "")
        utterances.append(Utterance(paths[recording], label, speaker, key, sex=sex, within=within))
    return utterances


def read_kaldi(
    train: PathLike, test: PathLike | None = None, *, encoding: str | None = None
) -> Corpus:
    """A corpus from a training folder and, if there is one, a test folder."""
    return Corpus(
        str(Path(*user_path(train).parts[-2:])),
        read_kaldi_folder(train, encoding=encoding),
        [] if test is None else read_kaldi_folder(test, encoding=encoding),
    )
