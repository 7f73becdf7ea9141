"""Well-known layouts of a folder of speech, recognised by their contents."""

import csv
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from hmmtorch.data.formats.files import files_under, left_out, nfc
from hmmtorch.data.formats.text import read_fields, read_text, stream_fields
from hmmtorch.data.utterance import Utterance
from hmmtorch.errors import InputError

log = logging.getLogger(__name__)

_NOISE = "_background_noise_"


def _stem(path: Path) -> tuple[Path, str]:
    return path.parent, nfc(path.stem)


def _labelled(files: list[Path], texts: dict[tuple[Path, str], str], root: Path) -> list[Utterance]:
    stems = set(map(_stem, files))
    unmatched = [name for folder, name in texts if (folder, name) not in stems]
    left_out(unmatched, f"transcripts in {root}", "they have no recording")
    return [Utterance(file, texts.get(_stem(file))) for file in files]


def _librispeech(root: Path, files: list[Path], encoding: str | None) -> list[Utterance] | None:
    texts = {}
    for path in (x for x in files_under(root) if x.name.endswith(".trans.txt")):
        for where, (key, *words) in read_fields(path, encoding):
            if (path.parent, key) in texts:
                raise InputError(f"{where}, lists {key} again.")
            texts[path.parent, key] = " ".join(words)
    if not texts:
        return None
    return [u._replace(speaker=u.path.stem.split("-")[0]) for u in _labelled(files, texts, root)]


def _ljspeech(root: Path, files: list[Path], encoding: str | None) -> list[Utterance] | None:
    if not ((path := root / "metadata.csv").is_file() and (root / "wavs").is_dir()):
        return None
    texts: dict[tuple[Path, str], str] = {}
    for number, line in enumerate(re.split(r"\r\n?|\n", nfc(read_text(path, encoding))), 1):
        # Quotes are plain text, unless a spreadsheet has put them round the id too.
        cells = next(csv.reader([line], delimiter="|")) if line[:1] == '"' else line.split("|")
        if cells := [cell.strip() for cell in cells if cell.strip()]:
            key = root / "wavs", cells[0].removeprefix("wavs/").removesuffix(".wav")
            if len(cells) < 2 or key in texts:
                raise InputError(f"{path}, line {number}, should be a new id, a '|' and its text.")
            texts[key] = cells[-1]
    return _labelled(files, texts, root)


def listed_transcripts(
    root: Path, files: list[Path], encoding: str | None
) -> list[Utterance] | None:
    """The ``files`` with their transcripts, if ``root`` has LibriSpeech's or LJSpeech's layout."""
    for name, read in {"LibriSpeech": _librispeech, "LJSpeech": _ljspeech}.items():
        if found := read(root, files, encoding):
            log.info("%s has the layout of %s.", root, name)
            return found
    return None


def speech_commands(root: Path, files: list[Path]) -> Sequence[list[Utterance]] | None:
    """The training and test sets, if ``root`` is laid out as Speech Commands is."""
    listing = root / "testing_list.txt"
    if not (listing.is_file() or (root / _NOISE).is_dir()):
        return None
    log.info("%s has the layout of Speech Commands. Its validation list is trained on.", root)
    rows = stream_fields(listing) if listing.is_file() else ()
    tested = {" ".join(fields).replace("\\", "/") for _, fields in rows}
    names = {nfc(file.relative_to(root).as_posix()): file for file in files}
    noise = [file for name, file in names.items() if name.startswith(f"{_NOISE}/")]
    left_out(noise, f"recordings in {root}", "they are background noise, not words")
    left_out(sorted(tested - {*names}), f"lines of {listing}", "there is no such file")
    parts: tuple[list[Utterance], list[Utterance]] = [], []
    for name, file in names.items():
        label, slash, _ = name.partition("/")
        speaker, marked, _ = file.stem.partition("_nohash_")
        if label != _NOISE:
            utterance = Utterance(file, (slash and label) or None, (marked and speaker) or None)
            parts[name in tested].append(utterance)
    return parts
