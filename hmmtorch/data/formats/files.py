"""Finding recordings on disk, and saying what was left out."""

import logging
import os
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from hmmtorch.data.locations import user_path

log = logging.getLogger(__name__)

_AUDIO = str.split(
    ".wav .wave .w64 .rf64 .flac .ogg .oga .opus .mp3 .sph .nist .aif .aiff .aifc .au .caf .gsm "
    ".m4a .m4b .mp4 .aac .3gp .amr .webm .weba .mka .wma"
)
# Labels, lists and notes, which are not mistaken for recordings.
_COMPANIONS = str.split(
    ".txt .lab .rec .phn .wrd .textgrid .csv .tsv .json .jsonl .md .pdf .html .ini .db .yaml "
    ".srt .vtt"
)


def nfc(text: str) -> str:
    """Normalise to NFC, since macOS stores accents in file names as separate characters."""
    return unicodedata.normalize("NFC", text)


def left_out(things: Collection[Any], what: str, why: str) -> None:
    """Warn that ``things`` were skipped, if there are any. ``what`` is their plural name."""
    if things:
        example = next(iter(things))
        log.warning("Left out %d of the %s, such as %s: %s.", len(things), what, example, why)


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in _AUDIO and not path.name.startswith("._")


def is_recording(path: Path) -> bool:
    return is_audio(path) or path.suffix.lower() == ".npy"


def _walk(folder: Path, hidden: list[Path]) -> Iterator[Path]:
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith("."):
            hidden.append(entry)
        elif not entry.is_dir():
            yield entry
        elif not folder.resolve().is_relative_to(entry.resolve()):  # A link to an ancestor.
            yield from _walk(entry, hidden)


def files_under(folder: Path) -> list[Path]:
    """The files anywhere under a folder, sorted, except hidden ones."""
    return list(_walk(folder, []))


def recordings_among(files: Iterable[Path], where: Any) -> list[Path]:
    """The audio or, if there is none, the .npy files of features."""
    files = list(files)
    found = list(filter(is_audio, files)) or list(filter(is_recording, files))
    others = [x for x in sorted({*files} - {*found}) if x.suffix.lower() not in _COMPANIONS]
    if found and (others := [x for x in others if not x.stem.isupper() or x.suffix]):  # LICENSE
        kinds = ", ".join(sorted({x.suffix.lower() or "none" for x in others})[:8])
        left_out(others, f"files in {where}", f"their extensions ({kinds}) are not those of audio")
    return found


def audio_files(folder: Path) -> list[Path]:
    """The recordings anywhere under a folder, sorted."""
    hidden: list[Path] = []
    found = recordings_among(_walk(folder, hidden), folder)
    lost = [x for x in hidden if is_audio(x) or (x.is_dir() and any(map(is_audio, x.iterdir())))]
    left_out(lost, f"files and folders in {folder}", "their names start with a full stop")
    return found


def locate(written: str, *folders: Path) -> Path:
    """Resolve a path from a listing in the first of ``folders`` that has it, or else in the last.
    Windows' backslashes and other Unicode forms of its accents are also tried."""
    path = user_path(written) if written.startswith("~/") else written
    if len(folders) == 1 and written.isascii() and "\\" not in written:
        return folders[0] / path
    plain = str(path).replace("\\", "/")
    forms = dict.fromkeys([path, plain, nfc(plain), unicodedata.normalize("NFD", plain)])
    candidates = (folder / form for folder in folders for form in forms)
    return next(filter(os.path.isfile, candidates), folders[-1] / plain)
