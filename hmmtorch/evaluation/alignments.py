"""Writing alignments as NIST's CTM and as Praat's TextGrid. Spans are in seconds."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hmmtorch.atomic import write_atomically
from hmmtorch.batching.spans import Span
from hmmtorch.data.formats.text_grid import Tier


def write_ctm(recordings: Mapping[str, Sequence[Any]], path: Path) -> None:
    """Write a CTM file, sorted by id as sclite needs. Spaces in a label become underscores.
    A span may have a confidence as its fourth item."""
    lines = (
        f"{key} 1 {start:.3f} {round(end, 3) - round(start, 3):.3f} {'_'.join(label.split())}"
        f"{''.join(f' {x:.3f}' for x in confidence)}\n"
        for key in sorted(recordings)
        for label, start, end, *confidence in recordings[key]
    )
    write_atomically(path, "".join(lines).encode(errors="backslashreplace"))


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _tier(tier: Tier, duration: float) -> list[str]:
    """A tier's lines, with gaps filled by empty intervals as Praat requires."""
    kind = "TextTier" if tier.points else "IntervalTier"
    lines = [f'class = "{kind}"', f"name = {_quoted(tier.name)}"]
    lines += ["xmin = 0", f"xmax = {duration:.6f}"]
    if tier.points:
        lines.append(f"points: size = {len(tier.spans)}")
        for number, (label, time, _) in enumerate(tier.spans, 1):
            lines += [f"points [{number}]:", f"    number = {time:.6f}"]
            lines.append(f"    mark = {_quoted(label)}")
        return lines
    intervals, reached = [], 0.0
    in_order = sorted(tier.spans, key=lambda x: x.start)
    for label, start, end in [*in_order, Span("", duration, duration)]:
        start, end = max(reached, round(start, 6)), round(min(end, duration), 6)
        gap = "", reached, min(start, end)
        intervals += [x for x in (gap, (label, start, end)) if x[2] > x[1]]
        reached = max(reached, end)
    lines.append(f"intervals: size = {len(intervals)}")
    for number, (label, start, end) in enumerate(intervals, 1):
        lines += [f"intervals [{number}]:", f"    xmin = {start:.6f}", f"    xmax = {end:.6f}"]
        lines.append(f"    text = {_quoted(label)}")
    return lines


def write_text_grid(
    tiers: Mapping[str, Sequence[Span]] | Sequence[Tier], duration: float, path: Path
) -> None:
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0"]
    lines += [f"xmax = {duration:.6f}", "tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    listed = itertools.starmap(Tier, tiers.items()) if isinstance(tiers, Mapping) else tiers
    for number, tier in enumerate(listed, 1):
        lines.append(f"    item [{number}]:")
        lines += [f"        {line}" for line in _tier(tier, duration)]
    content = "\n".join([*lines, ""]).encode(errors="backslashreplace")
    write_atomically(path, content, durable=False)
