"""Finding each recording's own transcript file, as Montreal Forced Aligner lays them out."""

import functools
import html
import itertools
import logging
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from hmmtorch.data.formats.audio import n_channels_of
from hmmtorch.data.formats.files import files_under, is_recording, left_out, nfc
from hmmtorch.data.formats.text import stream_fields, stream_lines
from hmmtorch.data.formats.text_grid import heard, read_text_grid
from hmmtorch.data.utterance import Utterance

log = logging.getLogger(__name__)

# The suffixes of transcript files, in order of preference.
_TEXTS = ".lab", ".textgrid", ".normalized.txt", ".txt", ".srt", ".vtt", ".original.txt"
_TIME = re.compile(r"\d+\.?\d*")
_ALIGNED_TIER = re.compile(r"(?<![^\W_])(phon(e|eme|etic)?|word)s?$|^states$", re.IGNORECASE)
_SUBTITLE_TAGS = re.compile(r"</?[a-z\d][^<>]*>|\{\\[^{}]*}", re.IGNORECASE)


def _subtitles(path: Path, encoding: str | None) -> str:
    """The text of the cues of SRT or WebVTT, which is what follows a line of times."""
    words, in_cue = list[str](), False
    for _, line in stream_lines(path, encoding):
        if "-->" in line:
            words = words[: -1 if in_cue and words and words[-1].isdigit() else None]
        elif in_cue:
            words += html.unescape(_SUBTITLE_TAGS.sub("", line)).split()
        in_cue = "-->" in line or (in_cue and bool(line.strip()))
    return " ".join(words)


def _tiers(file: Path, text: Path, encoding: str | None) -> list[Utterance] | None:
    """An utterance per interval, with its tier as the speaker, or None for an alignment.
    In a stereo file, the first half of the tiers belong to the first channel."""
    tiers = read_text_grid(text, encoding)
    if any(_ALIGNED_TIER.search(name) for name, _ in tiers):
        return None
    notes = [name for name, _ in tiers if name.lower() == "notes"]
    left_out(notes, f"tiers in {text}", "they are not a speaker's")
    tiers, found = [tier for tier in tiers if tier[0] not in notes], []
    stereo = len(tiers) > 1 and n_channels_of(file) == 2
    for number, (name, spans) in enumerate(tiers):
        for label, start, end in heard(spans, text):
            within = (start, end, int(2 * number >= len(tiers))) if stereo else (start, end)
            found += [Utterance(file, " ".join(label.split()), name, within=within)] * bool(label)
    for utterance in found:
        utterance.annotation = text, encoding
    return sorted(found, key=lambda utterance: utterance.within or ())


def _utterances(file: Path, text: Path, encoding: str | None) -> list[Utterance] | None:
    """None if ``text`` is an alignment, of phones or words, and not a transcript."""
    if (kind := text.suffix.lower()) == ".textgrid":
        return _tiers(file, text, encoding)
    if kind in (".srt", ".vtt"):
        return [Utterance(file, _subtitles(text, encoding))]
    rows = [fields for _, fields in stream_fields(text, encoding)]
    timed = sum(len(row) > 2 and all(map(_TIME.fullmatch, row[:2])) for row in rows)
    if kind == ".lab" and 2 * timed > len(rows):
        return None
    return [Utterance(file, " ".join(x for row in rows for x in row))]


def _shared_ending(a: Path, b: Path) -> int:
    pairs = zip(reversed(a.parts), reversed(b.parts), strict=False)
    return len([*itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)])


def _is_result(path: Path) -> bool:
    """Return True if ``path`` is the output of an earlier ``hmmtorch align``."""
    folders = (x for x in path.parents if x.name in ("by_recording", "textgrids"))
    return any(x.with_name("alignments.csv").exists() for x in folders)


def _texts(files: Sequence[Path], others: Sequence[Path]) -> dict[Path, list[Path]]:
    """Each recording's text files among ``others``: those beside it or, failing that, those with
    its stem in the folder whose path ends most like its own, unless they suit another better."""
    named, recorded = defaultdict(list), defaultdict(set)
    for path in others:
        if kind := max((x for x in _TEXTS if path.name.lower().endswith(x)), key=len, default=""):
            named[nfc(path.name[: -len(kind)])].append((_TEXTS.index(kind), path))
        elif is_recording(path):
            recorded[nfc(path.stem)].add(path.parent)

    @functools.cache
    def claim(folder: Path, stem: str) -> int:
        return max((_shared_ending(folder, x) for x in recorded[stem]), default=0)

    def own(file: Path) -> list[Path]:
        stem = nfc(file.stem)
        found = [path for _, path in sorted(named.get(stem, []))]
        if beside := [x for x in found if x.parent == file.parent]:
            return beside
        apart = (x.parent for x in found if x.parent not in recorded[stem] and not _is_result(x))
        likeness = {x: _shared_ending(x, file.parent) for x in apart}
        most = max(likeness.values(), default=0)
        best = [x for x, n in likeness.items() if n == most >= claim(x, stem)]
        return [x for x in found if [x.parent] == best]

    return {file: own(file) for file in files}


def _with_speakers(utterances: list[Utterance], root: Path | None) -> list[Utterance]:
    """A speaker is a folder, named by its path from the folder that holds them all."""
    folders = {utterance.path.parent for utterance in utterances}
    if len(folders) == 1 and root in (None, *folders):
        return utterances
    top = Path(os.path.commonpath([x.absolute().parent for x in folders]))
    top = root.absolute() if root and root in folders else top
    names = {x: nfc("/".join(x.absolute().relative_to(top).parts) or top.name) for x in folders}
    named = ((u, u.speaker or names[u.path.parent]) for u in utterances)
    return [u if u.label is None else u._replace(speaker=speaker) for u, speaker in named]


def find_transcripts(
    files: list[Path], root: Path | None, encoding: str | None, least: int = 1
) -> list[Utterance] | None:
    """Each file's utterances, from the text file of the same name, beside it or under any ``root``.
    None if fewer than ``least`` have one. A file with none is one utterance with no label."""
    folders = {file.parent for file in files}
    others = files_under(root) if root else sorted(x for y in folders for x in y.iterdir())
    texts = _texts(files, others)
    if sum(map(bool, texts.values())) < least:
        return None
    read, passed_over = dict[Path, list[Utterance] | None](), []
    for file, own in texts.items():
        parsed = enumerate(_utterances(file, text, encoding) for text in own)
        place, read[file] = next(((n, found) for n, found in parsed if found), (len(own), None))
        passed_over += [x for x in own[place + 1 :] if x.suffix.lower() != ".textgrid"]
    timed = [own[0] for file, own in texts.items() if own and not read[file]]
    enough = sum(map(bool, read.values())) >= least
    if enough or least == 1:
        left_out(timed, "label files", "they hold timed labels, not transcripts")
    if not enough:
        return None
    left_out(passed_over, "text files", "their recordings have another transcript")
    if bare := [file for file, own in texts.items() if not own]:
        message = "%d recordings, such as %s, have no .txt, .lab or .TextGrid file beside them."
        log.warning(message, len(bare), bare[0])
    used = {x for own in _texts([*filter(is_recording, others)], others).values() for x in own}
    unused = (x for x in others if x.parent in folders and x not in used)
    orphans = [x for x in unused if x.suffix.lower() in _TEXTS]
    if len(files) > 1 and orphans:
        log.warning("%d text files, such as %s, have no recording.", len(orphans), orphans[0])
    return _with_speakers([u for file in files for u in read[file] or [Utterance(file)]], root)
