"""What libsndfile leaves unsaid: it reads as much as it can, and takes a header at its word."""

import io
import re

import soundfile

UNKNOWN_SAMPLES = 1 << 62  # A length from here up is libsndfile's "unknown".

_STREAMED_BYTES = 0x7FFF0000  # And this is a streaming program's.
_HEADER_BYTES = 128  # Some programs count the header among the data.
_MP3_KBPS = (
    (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
    (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
)


class _Content(io.BytesIO):
    def seek(self, offset: int, whence: int = 0) -> int:
        """A damaged header may point before the start, and libsndfile cannot take an exception."""
        return super().seek(offset if whence else max(0, offset), whence)


class AudioFile(soundfile.SoundFile):
    """A file's bytes, which may have been streamed with no length in their header."""

    def __init__(self, content: bytes) -> None:
        place = content.find(b"data\0\0\0\0", 12, 4096) if content[:4] == b"RIFF" else -1
        if place > 0 and not re.match(rb"LIST|id3 |ID3 |$", content[place + 8 : place + 12]):
            unknown = b"\xff" * 4  # It means all that follows.
            content = b"RIFF" + unknown + content[8 : place + 4] + unknown + content[place + 8 :]
        super().__init__(_Content(content))

    def seekable(self) -> bool:
        """soundfile would otherwise seek after each read, which needs a length."""
        return self.frames < UNKNOWN_SAMPLES


def _mp3_fault(content: bytes, rate: int, n_read: int, promised: int) -> str | None:
    place = n_samples = 0
    while content[place : place + 3] == b"ID3":
        place += 10 + sum(x << 7 * (3 - n) for n, x in enumerate(content[place + 6 : place + 10]))
    tagged = re.search(rb"Xing|Info", content[place : place + 44])
    while len(head := content[place : place + 3]) == 3 and head[0] == 255 and head[1] & 230 == 226:
        first_version = head[1] & 24 == 24
        if not (kbps := _MP3_KBPS[first_version][head[2] >> 4]):
            break
        n_samples += (own := 576 << first_version)
        place += own * 125 * kbps // rate + (head[2] >> 1 & 1)
    # With no tag, the promised length is only a guess.
    if tagged and n_read < 0.99 * promised:
        return "cut_off"
    return "unreadable" if n_read < 0.95 * n_samples - 4 * 1152 else None


def _ogg_fault(content: bytes) -> str | None:
    place, started = 0, False
    while content[place : place + 4] == b"OggS":
        page = content[place : place + 282].ljust(27, b"\0")
        if page[5] & 2 and started:
            return "unreadable"
        started = started or not page[5] & 2
        place += 27 + page[26] + sum(page[27 : 27 + page[26]])
    return "cut_off" if place > len(content) else None


def length_fault(file: AudioFile, content: bytes, n_read: int) -> str | None:
    """``cut_off`` if the file has less than it says, and ``unreadable`` if it has more than was
    read."""
    if file.format == "MP3":
        return _mp3_fault(content, file.samplerate, n_read, file.frames)
    if file.format == "OGG":
        return _ogg_fault(content)
    short = n_read < file.frames < UNKNOWN_SAMPLES
    if file.format == "NIST" and (count := re.search(rb"sample_count -i (\d+)", content[:1024])):
        short = n_read < int(count[1]) != n_read * file.channels
    elif file.format in ("RF64", "W64"):
        place = 20 if file.format == "RF64" else 16
        short = len(content) < int.from_bytes(content[place : place + 8], "little") < 1 << 62
    elif sizes := re.search(r"(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)", file.extra_info):
        short = int(sizes[2]) + _HEADER_BYTES < int(sizes[1]) < _STREAMED_BYTES
    return "cut_off" if short else None
