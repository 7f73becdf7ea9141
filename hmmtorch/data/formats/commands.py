"""Finding the audio file in a conversion command of Kaldi's wav.scp. No command is ever run."""

import re
import shlex
from pathlib import PurePosixPath

# Each program's arguments that leave the sound as it is, joined by newlines. "file" is the audio.
_FILE = r"(?P<file>[^-\n][^\n]*)\n"
_SPH2PIPE = r"(?:-f\n?(?:wav|rif|sph)\n|-p\n|-c\n?[12]\n)*"
_FLAC = r"(?:-[cds]+\n|--(?:stdout|decode|silent|totally-silent)\n)*"
_SOX_QUIET = r"-[qRDG]\n|-V\d?\n|--no-dither\n"
_SOX_OUTPUT = r"-t\n?\.?wav\n|-b\n?(?:16|24|32)\n|-e\n?signed[-a-z]*\n|-c\n?1\n|-r\n?[\d.]+k?\n"
_FFMPEG_QUIET = r"-(?:y|nostdin|hide_banner|vn)\n|-threads\n\d+\n|-(?:v|loglevel)\n\w+\n"
_FFMPEG_OUTPUT = (
    r"-ar\n[\d.]+k?\n|-ac\n1\n|-f\nwav\n|-(?:acodec|c:a)\npcm_[sf](?:16|24|32)le\n|-ab\n\w+\n"
    r"|-map_channel\n0\.0\.\d\n"
)
_ARGUMENTS = {
    "ffmpeg": re.compile(
        rf"(?:{_FFMPEG_QUIET})*-i\n{_FILE}(?:{_FFMPEG_QUIET}|{_FFMPEG_OUTPUT})*(?:-|pipe:1?)\n"
    ),
    "sph2pipe": re.compile(f"{_SPH2PIPE}{_FILE}{_SPH2PIPE}"),
    "flac": re.compile(f"{_FLAC}{_FILE}{_FLAC}"),
    "sox": re.compile(
        rf"(?:{_SOX_QUIET}|-t\n?\.?(?:wav|flac|sph|mp3|ogg|aiff?|au)\n)*{_FILE}"
        rf"(?:{_SOX_QUIET}|{_SOX_OUTPUT})*-\n(?:remix\n[1-9]\n)?"
    ),
}
# Each program's option that selects a channel, and the number that it gives the first channel.
_CHANNELS = {
    "ffmpeg": (r"-map_channel\n0\.0\.(\d)\n", 0),
    "sph2pipe": (r"(?m)^-c\n?([12])$", 1),
    "sox": (r"remix\n(\d)\n$", 1),
}


def converted_file(command: str) -> tuple[str, int | None, bool] | None:
    """The file that ``command`` reads, its channel from 0, and whether it would be resampled.
    None if the command does anything more."""
    try:
        program, *arguments = shlex.split(command.removesuffix("|"))
    except ValueError:
        return None
    name, text = PurePosixPath(program).name.removesuffix(".exe"), "\n".join([*arguments, ""])
    if name not in _ARGUMENTS or not (match := _ARGUMENTS[name].fullmatch(text)):
        return None
    unquoted = re.sub(r"'[^']*'|\"[^\"$`]*\"", "", command[:-1])
    decodes = name != "flac" or re.search(r"(?m)^(-[cs]*d[cds]*|--decode)$", text)
    if re.search(r"[|;&$`<>]", unquoted) or not decodes:
        return None
    pattern, first = _CHANNELS.get(name, ("(?!)", 0))
    channels = [int(x) - first for x in re.findall(pattern, text)]
    resampled = "\n-r" in text or "\n-ar\n" in text
    return None if channels[1:] else (match["file"], next(iter(channels), None), resampled)
