"""Writing alignments as NIST's CTM and as Praat's TextGrid. Spans are in seconds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hmmtorch.atomic import write_atomically
from hmmtorch.batching.spans import Span


def write_ctm(recordings: Mapping[str, Sequence[Any]], path: Path) -> None:
    """Sorted by id, as sclite needs. A space in a label becomes an underscore. A span may end with
    its confidence."""
    lines = (
        f"{key} 1 {start:.3f} {round(end, 3) - round(start, 3):.3f} {'_'.join(label.split())}"
        f"{''.join(f' {x:.3f}' for x in confidence)}\n"
        for key in sorted(recordings)
        for label, start, end, *confidence in recordings[key]
    )
    write_atomically(path, "".join(lines).encode(errors="backslashreplace"))


def _tier(name: str, spans: Sequence[Span], duration: float) -> list[str]:
    """A tier's lines, with gaps filled by empty intervals as Praat requires."""
    intervals, reached = [], 0.0
    for label, start, end in [*spans, Span("", duration, duration)]:
        start, end = round(start, 6), round(end, 6)
        intervals += [x for x in (("", reached, start), (label, start, end)) if x[2] > x[1]]
        reached = end
    lines = ['class = "IntervalTier"', f'name = "{name}"', "xmin = 0", f"xmax = {reached:.6f}"]
    lines.append(f"intervals: size = {len(intervals)}")
    for number, (label, start, end) in enumerate(intervals, 1):
        text = label.replace('"', '""')
        lines += [f"intervals [{number}]:", f"    xmin = {start:.6f}", f"    xmax = {end:.6f}"]
        lines.append(f'    text = "{text}"')
    return lines


def write_text_grid(tiers: Mapping[str, Sequence[Span]], duration: float, path: Path) -> None:
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0"]
    lines += [f"xmax = {duration:.6f}", "tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, spans) in enumerate(tiers.items(), 1):
        lines.append(f"    item [{number}]:")
        lines += [f"        {line}" for line in _tier(name, spans, duration)]
    content = "\n".join([*lines, ""]).encode(errors="backslashreplace")
    write_atomically(path, content, durable=False)
