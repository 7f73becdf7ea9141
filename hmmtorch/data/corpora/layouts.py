"""Well-known layouts of a folder of speech, recognised by their contents."""

import csv
import logging
import re
from collections.abc import Mapping
from pathlib import Path

from hmmtorch.data.formats.files import files_under, is_recording, left_out, nfc
from hmmtorch.data.formats.text import read_fields, read_text, stream_fields
from hmmtorch.data.formats.text_grid import heard, read_text_grid
from hmmtorch.data.utterance import Utterance
from hmmtorch.errors import InputError

log = logging.getLogger(__name__)

_TEXTS = ".txt", ".lab", ".textgrid"
_TIME = re.compile(r"\d+\.?\d*")
_ALIGNED_TIER = re.compile(r"phon|\bwords?$|^states$", re.IGNORECASE)
_NOISE = "_background_noise_"


def _stem(path: Path) -> tuple[Path, str]:
    return path.parent, nfc(path.stem)


def _labelled(
    files: list[Path], texts: Mapping[tuple[Path, str], str], root: Path
) -> list[Utterance]:
    stems = set(map(_stem, files))
    unheard = [name for folder, name in texts if (folder, name) not in stems]
    left_out(unheard, f"transcripts in {root}", "they have no recording")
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
    """The ``files`` under ``root``, if it is laid out as LibriSpeech or LJSpeech is."""
    for name, read in {"LibriSpeech": _librispeech, "LJSpeech": _ljspeech}.items():
        if found := read(root, files, encoding):
            log.info("%s has the layout of %s.", root, name)
            return found
    return None


def speech_commands(
    root: Path, files: list[Path]
) -> tuple[list[Utterance], list[Utterance]] | None:
    """The training and test sets, if ``root`` is laid out as Speech Commands is."""
    listing = root / "testing_list.txt"
    if not (listing.is_file() or (root / _NOISE).is_dir()):
        return None
    log.info("%s has the layout of Speech Commands. Its validation list is trained on.", root)
    tested = (
        {" ".join(x).replace("\\", "/") for _, x in stream_fields(listing)}
        if listing.is_file()
        else set()
    )
    names = {nfc(file.relative_to(root).as_posix()): file for file in files}
    noise = [file for name, file in names.items() if name.startswith(f"{_NOISE}/")]
    left_out(noise, f"recordings in {root}", "they are background noise, not words")
    left_out(sorted(tested - {*names}), f"lines of {listing}", "there is no such file")
    parts: tuple[list[Utterance], list[Utterance]] = [], []
    for name, file in names.items():
        (label, slash, _), (speaker, marked, _) = (
            name.partition("/"),
            file.stem.partition("_nohash_"),
        )
        if label != _NOISE:
            parts[name in tested].append(
                Utterance(file, (slash and label) or None, (marked and speaker) or None)
            )
    return parts


def _utterances(file: Path, text: Path, encoding: str | None) -> list[Utterance] | None:
    """None if ``text`` is an alignment, of phones or words, and not a transcript."""
    if text.suffix.lower() != ".textgrid":
        rows = [fields for _, fields in stream_fields(text, encoding)]
        timed = sum(len(row) > 2 and all(map(_TIME.fullmatch, row[:2])) for row in rows)
        if text.suffix.lower() == ".lab" and 2 * timed > len(rows):
            return None
        return [Utterance(file, " ".join(x for row in rows for x in row))]
    tiers = read_text_grid(text, encoding)
    if any(_ALIGNED_TIER.search(name) for name, _ in tiers):
        return None
    notes = [name for name, _ in tiers if name.lower() == "notes"]
    left_out(notes, f"tiers in {text}", "they are not a speaker's")
    found = [
        Utterance(file, " ".join(label.split()), name, within=(start, end))
        for name, spans in tiers
        for label, start, end in heard(spans, text)
        if label and name not in notes
    ]
    return sorted(found, key=lambda utterance: utterance.within or ())


def transcripts_beside(
    files: list[Path], encoding: str | None, least: int = 1
) -> list[Utterance] | None:
    """Each file's utterances, from the text file of the same name, as in Montreal Forced Aligner.
    None if fewer than ``least`` have one. A file with none is one utterance with no label."""
    beside = sorted(x for folder in {file.parent for file in files} for x in folder.iterdir())
    named = {(_stem(x), x.suffix.lower()): x for x in beside if x.suffix.lower() in _TEXTS}
    texts = {x: [named[_stem(x), y] for y in _TEXTS if (_stem(x), y) in named] for x in files}
    if sum(map(bool, texts.values())) < least:
        return None
    read = {
        x: next(filter(None, (_utterances(x, y, encoding) for y in own)), None)
        for x, own in texts.items()
    }
    timed = [own[0] for file, own in texts.items() if own and not read[file]]
    if sum(map(bool, read.values())) < least:
        left_out(timed * (least == 1), "label files", "they hold timed labels, not transcripts")
        return None
    left_out(timed, "label files", "they hold timed labels, not transcripts")
    if bare := [file for file, own in texts.items() if not own]:
        message = "%d recordings, such as %s, have no .txt, .lab or .TextGrid file beside them."
        log.warning(message, len(bare), bare[0])
    stems = {_stem(x) for x in beside if is_recording(x)}
    if len(files) > 1 and (orphans := [x for (stem, _), x in named.items() if stem not in stems]):
        log.warning("%d text files, such as %s, have no recording.", len(orphans), orphans[0])
    return [utterance for file in files for utterance in read[file] or [Utterance(file)]]
