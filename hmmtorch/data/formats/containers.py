"""Detecting truncated or partly decoded audio, which libsndfile reads without an error."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path

import soundfile

UNKNOWN_SAMPLES = 1 << 62  # A length from here up is libsndfile's "unknown".

_STREAMED_BYTES = 0x7FFF0000  # A size from here up is a streaming writer's placeholder.
_HEADER_BYTES = 128  # Some programs include the header in the data size.
_MP3_KBPS = (
    (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
    (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
)
_MP3_RATES = 44100, 48000, 32000
_MP3_SYNC = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]|ID3[\x02-\x04]\0")


class _Content(io.BytesIO):
    def seek(self, offset: int, whence: int = 0) -> int:
        """A damaged header may point before the start, and a C callback must not raise."""
        return super().seek(offset if whence else max(0, offset), whence)


class AudioFile(soundfile.SoundFile):
    """An audio file in memory, which may have been streamed with no length in its header."""

    def __init__(self, content: bytes) -> None:
        offset = content.find(b"data\0\0\0\0", 12, 4096) if content[:4] == b"RIFF" else -1
        if offset > 0 and not re.match(rb"LIST|id3 |ID3 |$", content[offset + 8 : offset + 12]):
            unknown = b"\xff" * 4  # Read to the end of the file.
            content = b"RIFF" + unknown + content[8 : offset + 4] + unknown + content[offset + 8 :]
        super().__init__(_Content(content))

    def seekable(self) -> bool:
        """soundfile would otherwise seek after each read, which needs a length."""
        return self.frames < UNKNOWN_SAMPLES and super().seekable()


def declared_samples(path: Path) -> int:
    """The samples in each channel, by the header alone, or 0 if it does not say."""
    with contextlib.suppress(soundfile.SoundFileError), path.open("rb") as file:
        head = file.read(4096)
        if head[:4] == b"RIFF" and b"data\0\0\0\0" in head and (form := head.find(b"fmt ")) > 0:
            block_align = int.from_bytes(head[form + 20 : form + 22], "little")
            return path.stat().st_size // max(1, block_align)
        file.seek(0)
        frames = soundfile.info(file).frames
        return frames * (frames < UNKNOWN_SAMPLES and head[:4] != b"OggS")  # Wrong if chained.
    return 0


def _mp3_frame(content: bytes, offset: int) -> tuple[int, float]:
    """The bytes and the seconds of a frame that starts at ``offset``, or zeros."""
    head = content[offset : offset + 3]
    if len(head) < 3 or head[0] != 255 or head[1] & 230 != 226 or head[2] & 12 == 12:
        return 0, 0.0
    version = head[1] >> 3 & 3
    kbps, rate = _MP3_KBPS[version == 3][head[2] >> 4], _MP3_RATES[head[2] >> 2 & 3]
    n_samples, rate = 576 << (version == 3), rate >> (2, 2, 1, 0)[version]
    return kbps and n_samples * 125 * kbps // rate + (head[2] >> 1 & 1), n_samples / rate


def _mp3_frames(content: bytes) -> Iterator[tuple[int, int, float]]:
    """Each frame's start, stop and seconds. Joined files have tags between their frames."""
    offset = expected = 0
    while sync := _MP3_SYNC.search(content, offset):
        start, (size, seconds) = sync.start(), _mp3_frame(content, sync.start())
        if sync[0].startswith(b"ID3"):
            sizes = enumerate(content[start + 6 : start + 10])
            offset = expected = start + 10 + sum((x & 127) << 7 * (3 - n) for n, x in sizes)
        elif size and (start == expected or _mp3_frame(content, start + size)[0]):
            yield start, start + size, seconds
            offset = expected = start + size
        else:
            offset = start + 1


def _is_tag(content: bytes, frame: int) -> bool:
    """Whether a frame holds no sound, but a file's length and the encoder's padding."""
    return bool(re.search(rb"Xing|Info", content[frame : frame + 44]))


def _ogg_pages(content: bytes) -> Iterator[tuple[int, int, bool]]:
    """Each page's start and stop, and whether a file starts with it."""
    stop, opening = 0, False
    while content[stop : stop + 4] == b"OggS":
        start, page = stop, content[stop : stop + 282].ljust(27, b"\0")
        stop += 27 + page[26] + sum(page[27 : 27 + page[26]])
        yield start, stop, bool(page[5] & 2) and not opening
        opening = bool(page[5] & 2)


def _pieces(content: bytes) -> Iterator[tuple[int, int, bool]]:
    """As ``_ogg_pages``, for MP3's frames too."""
    if _MP3_SYNC.match(content):
        return ((start, stop, _is_tag(content, start)) for start, stop, _ in _mp3_frames(content))
    return _ogg_pages(content)


def joined_parts(content: bytes) -> list[bytes]:
    """Split concatenated MP3 or Ogg files, dropping any bytes between their frames."""
    parts: list[list[bytes]] = []
    for start, stop, first in _pieces(content):
        if first or not parts:
            parts.append([])
        parts[-1].append(content[start:stop])
    return [b"".join(pieces) for pieces in parts if pieces[1:]] or [content]


def _mp3_error(content: bytes, rate: int, n_read: int, declared: int) -> str | None:
    frames = list(_mp3_frames(content))
    if n_read < rate * sum(seconds for _, _, seconds in frames[6:]):
        return "unreadable"
    # Without a tag, the declared length is only an estimate.
    tagged = frames and _is_tag(content, frames[0][0])
    return "cut_off" if tagged and n_read < 0.99 * declared else None


def is_cut_off(content: bytes) -> bool:
    """Whether a file that FFmpeg reads stops inside a page, a frame or a chunk."""
    if content[:4] == b"RIFF":
        size = int.from_bytes(content[4:8], "little")
        return len(content) + _HEADER_BYTES < size < _STREAMED_BYTES
    return any(stop > len(content) for _, stop, _ in _pieces(content))


def length_error(file: AudioFile, content: bytes, n_read: int) -> str | None:
    """``cut_off`` if the file is truncated, or ``unreadable`` if only part of it was decoded."""
    if file.format == "MP3":
        return _mp3_error(content, file.samplerate, n_read, file.frames)
    if file.format == "OGG":
        return "cut_off" if is_cut_off(content) else None
    if "MPEG" in file.subtype:  # Inside a WAV, libsndfile misjudges its length.
        return "unreadable"
    short = n_read < file.frames < UNKNOWN_SAMPLES
    if file.format == "NIST" and (count := re.search(rb"sample_count -i (\d+)", content[:1024])):
        short = n_read < int(count[1]) != n_read * file.channels
    elif file.format in ("RF64", "W64"):
        offset = 20 if file.format == "RF64" else 16
        short = len(content) < int.from_bytes(content[offset : offset + 8], "little") < 1 << 62
    elif sizes := re.search(r"(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)", file.extra_info):
        short = int(sizes[2]) + _HEADER_BYTES < int(sizes[1]) < _STREAMED_BYTES
    return "cut_off" if short else None
