"""Lhotse's manifests: cuts, or supervisions with their recordings beside them."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hmmtorch.data.formats.commands import converted_file
from hmmtorch.data.formats.files import left_out, locate, nfc
from hmmtorch.data.formats.text import seconds, stream_lines
from hmmtorch.data.utterance import Utterance
from hmmtorch.errors import InputError


def _entries(path: Path, encoding: str | None) -> Iterator[tuple[str, Any]]:
    for number, line in stream_lines(path, encoding):
        try:
            if line.strip():
                yield f"{path}, line {number}", json.loads(line)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}, line {number}, is not valid JSON: {error}.") from None


def is_lhotse(path: Path, encoding: str | None) -> bool:
    line = next((x for _, x in stream_lines(path, encoding) if x.strip()), "")
    try:
        keys = {*json.loads(line).keys()}
    except (AttributeError, ValueError, RecursionError):
        return False
    own = "supervisions" in keys or {"recording_id", "start", "duration"} <= keys
    return own and "id" in keys and not any("path" in x or "audio" in x for x in keys)


def _utterance(said: Any, recording: Any, offset: float, folder: Path, where: str) -> Utterance:
    if recording.get("transforms"):
        raise InputError(f"{where}, has transforms of its audio. Export the audio, or drop them.")
    channels = said.get("channel", 0)
    channel = channels[0] if isinstance(channels, list) else channels
    source = next(x for x in recording["sources"] if channel in x["channels"])
    named = converted_file(f"{source['source']}|") if source["type"] == "command" else None
    if source["type"] == "file":
        named = source["source"], None, False
    if not named:
        raise InputError(f"{where}, has audio that is not a file, or a plain conversion of one.")
    one_of_many = len(source["channels"]) > 1 and channels in (channel, [channel])
    own = source["channels"].index(channel) if one_of_many else named[1]
    start = seconds(repr(round(offset + said["start"], 9)), where)
    end = round(start + seconds(str(said["duration"]), where), 9)
    within = (start, end) if own is None else (start, end, own)
    texts = (str(said.get(key) or "") for key in ("text", "speaker", "gender"))
    label, speaker, sex = (nfc(text.strip()) or None for text in texts)
    path = locate(named[0], Path(), folder, *folder.resolve().parents, folder)
    return Utterance(path, label, speaker, str(said["id"]), sex=sex, within=within)


def read_lhotse(path: Path, encoding: str | None) -> list[Utterance]:
    """An utterance for each supervision."""
    found, bare, recordings, where = [], [], dict[str, Any](), str(path)
    beside = path.with_name(path.name.replace("supervisions", "recordings"))
    try:
        for where, entry in _entries(path, encoding):
            if "supervisions" in entry:
                bare += [entry["id"]] * (not entry["supervisions"])
                own, recording, offset = entry["supervisions"], entry["recording"], entry["start"]
            elif beside == path or not beside.is_file():
                raise InputError(
                    f"{path} needs a file beside it, named with 'recordings' for 'supervisions'."
                )
            else:
                recordings = recordings or {x["id"]: x for _, x in _entries(beside, encoding)}
                own, recording, offset = [entry], recordings[entry["recording_id"]], 0.0
            found += [_utterance(said, recording, offset, path.parent, where) for said in own]
    except (AttributeError, LookupError, StopIteration, TypeError) as error:
        message = f"{where}, is not a plain cut or supervision of lhotse's ({error!r})."
        raise InputError(message) from None
    left_out(bare, f"cuts in {path}", "they have no supervision")
    return found
