"""Writing timed words as subtitles: SubRip (SRT) and WebVTT."""

import html
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from hmmtorch.atomic import write_atomically
from hmmtorch.batching.spans import Span

_LONGEST_TEXT, _LONGEST_CUE, _LONGEST_PAUSE = 84, 7.0, 1.0  # Characters, and seconds.
_SHORTEST_SENTENCE = 20  # Characters. A shorter one shares a cue, as "Mr." must.
_SENTENCE_END = re.compile(r"[.!?\u2026\u3002\uff01\uff1f]\W*$")


class Cue(NamedTuple):
    start: float
    end: float
    text: str
    speaker: str


def cues_of(words: Sequence[Span], speaker: str) -> Iterator[Cue]:
    """One utterance's cues. Each of its ``words`` has its punctuation and any space after it."""
    start, end, text = 0.0, 0.0, ""
    for word in words:
        full = len(text + word.label) > _LONGEST_TEXT or word.end - start > _LONGEST_CUE
        ended = len(text) > _SHORTEST_SENTENCE and _SENTENCE_END.search(text)
        if text and (full or ended or word.start - end > _LONGEST_PAUSE):
            yield Cue(start, end, text.strip(), speaker)
            text = ""
        start, end, text = start if text else word.start, word.end, text + word.label
    if text:
        yield Cue(start, end, text.strip(), speaker)


def _times(cue: Cue, mark: str) -> str:
    def clock(ms: int) -> str:
        hours, minutes, seconds = ms // 3_600_000, ms // 60_000 % 60, ms // 1000 % 60
        return f"{hours:02}:{minutes:02}:{seconds:02}{mark}{ms % 1000:03}"

    return " --> ".join(clock(round(1000 * x)) for x in cue[:2])


def write_subtitles(cues: Sequence[Cue], stem: Path) -> None:
    """Write ``stem.srt`` and ``stem.vtt``. WebVTT names the speakers, if there are several."""
    named, srt, vtt = len({cue.speaker for cue in cues}) > 1, [], ["WEBVTT\n"]
    for number, cue in enumerate(sorted(cues), 1):
        voice = f"<v {html.escape(' '.join(cue.speaker.split()))}>" if named and cue.speaker else ""
        srt.append(f"{number}\n{_times(cue, ',')}\n{re.sub('-+>', '->', cue.text)}\n")
        vtt.append(f"{_times(cue, '.')}\n{voice}{html.escape(cue.text, quote=False)}\n")
    for suffix, blocks in ((".srt", srt), (".vtt", vtt)):
        content = "\n".join(blocks).encode(errors="backslashreplace")
        write_atomically(stem.with_name(stem.name + suffix), content, durable=False)
