"""Manifests: a table with a row for each utterance."""

import contextlib
import functools
import math
from pathlib import Path

from hmmtorch.data.formats.audio import duration_of
from hmmtorch.data.formats.files import locate, nfc
from hmmtorch.data.formats.lhotse import is_lhotse, read_lhotse
from hmmtorch.data.formats.table import read_table
from hmmtorch.data.formats.text import seconds
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError

_COLUMNS = {
    "path": ("audio_filepath", "audio_path", "audio", "wav", "wav_filename", "file_name", "file"),
    "label": ("text", "transcript", "transcription", "sentence"),
    "speaker": ("speaker_id",),
    "sex": ("gender",),
    "start": ("offset", "start_time", "begin"),
    "end": ("end_time", "stop"),
    "duration": (),
}
_ROUNDING = 0.01  # A duration within this many seconds of the file's length means the whole file.
_NOT_GROUPS = "path", "label", "speaker", "start", "end"


def _within(row: dict[str, str], where: str, audio: Path | None) -> tuple[float, float] | None:
    """A row's start and end. A duration alone cuts ``audio`` (None for a CSV), as in NeMo."""
    if not (row.get("start") or row.get("end")):
        with contextlib.suppress(InputError, OSError):  # A bad file is reported when it is read.
            limit = seconds(row.get("duration") or "0", where)
            return (0.0, limit) if audio and 0 < limit < duration_of(audio) - _ROUNDING else None
        return None
    start, end, length = (seconds(row[x], where) if row.get(x) else None for x in [*_COLUMNS][4:])
    start = start or 0.0
    if end is None:
        end = math.inf if length is None else round(start + length, 9)
    if end <= start:
        raise InputError(f"{where}, does not end after it starts.")
    return start, end


def read_manifest(
    path: PathLike, *, labelled: bool = True, encoding: str | None = None
) -> list[Utterance]:
    """Read the utterances of a manifest. Labels keep their case and punctuation.

    Args:
        path: A CSV or JSON lines file with the columns ``path`` (relative to the file) and
            ``label``, or NeMo's ``audio_filepath`` and ``text``. Optionally it has ``speaker``,
            ``sex`` and, in seconds, ``start`` and ``end``, or ``offset`` and ``duration``. Any
            others are kept, as each utterance's ``columns``. Or lhotse's cuts or supervisions.
        labelled: Raise an error for a row with no label.
        encoding: The file's encoding, if it is not UTF-8 and has no byte-order mark.
    """
    path = user_path(path)
    if is_lhotse(path, encoding):
        utterances = read_lhotse(path, encoding)
        if labelled and (bare := [u.name for u in utterances if u.label is None]):
            raise InputError(f"{path} has no text for {bare[0]}.")
    else:
        utterances = _read_rows(path, labelled, encoding)
    if not utterances:
        raise InputError(f"{path} lists no recordings.")
    return utterances


def _read_rows(path: Path, labelled: bool, encoding: str | None) -> list[Utterance]:
    utterances = []
    required = ["path", "label"][: 1 + labelled]
    for where, row in read_table(path, _COLUMNS, required, encoding, others=True):
        label, speaker, sex = (nfc(row.get(x, "")) or None for x in ("label", "speaker", "sex"))
        audio = locate(row["path"], path.parent)
        within = _within(row, where, audio if ".json" in path.name.lower() else None)
        utterances.append(Utterance(audio, label, speaker, row["path"], sex=sex, within=within))
        if others := {x: nfc(y) for x, y in row.items() if y and x not in _NOT_GROUPS}:
            utterances[-1].columns = others
    return utterances


def read_manifests(
    train: PathLike, test: PathLike | None = None, *, encoding: str | None = None
) -> Corpus:
    """Read a corpus from a ``train`` manifest and an optional ``test`` manifest.

    See ``read_manifest`` for the format and ``encoding``.
    """
    read = functools.partial(read_manifest, encoding=encoding)
    name = str(Path(*user_path(test or train).parts[-2:]))
    return Corpus(name, read(train), [] if test is None else read(test))
