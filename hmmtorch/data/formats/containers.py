"""Detecting truncated or partly decoded audio, which libsndfile reads without an error."""

import io
import re

import soundfile

UNKNOWN_SAMPLES = 1 << 62  # A length from here up is libsndfile's "unknown".

_STREAMED_BYTES = 0x7FFF0000  # A size from here up is a streaming writer's placeholder.
_HEADER_BYTES = 128  # Some programs include the header in the data size.
_MP3_KBPS = (
    (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
    (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
)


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
        return self.frames < UNKNOWN_SAMPLES


def _mp3_error(content: bytes, rate: int, n_read: int, declared: int) -> str | None:
    offset = n_samples = 0
    while content[offset : offset + 3] == b"ID3":
        offset += 10 + sum(
            x << 7 * (3 - n) for n, x in enumerate(content[offset + 6 : offset + 10])
        )
    tagged = re.search(rb"Xing|Info", content[offset : offset + 44])
    while (
        len(head := content[offset : offset + 3]) == 3 and head[0] == 255 and head[1] & 230 == 226
    ):
        is_mpeg1 = head[1] & 24 == 24
        if not (kbps := _MP3_KBPS[is_mpeg1][head[2] >> 4]):
            break
        n_samples += (frame_samples := 576 << is_mpeg1)
        offset += frame_samples * 125 * kbps // rate + (head[2] >> 1 & 1)
    # Without a Xing or Info tag, the declared length is only an estimate.
    if tagged and n_read < 0.99 * declared:
        return "cut_off"
    return "unreadable" if n_read < 0.95 * n_samples - 4 * 1152 else None


def _ogg_error(content: bytes) -> str | None:
    offset, started = 0, False
    while content[offset : offset + 4] == b"OggS":
        page = content[offset : offset + 282].ljust(27, b"\0")
        if page[5] & 2 and started:
            return "unreadable"
        started = started or not page[5] & 2
        offset += 27 + page[26] + sum(page[27 : 27 + page[26]])
    return "cut_off" if offset > len(content) else None


def length_error(file: AudioFile, content: bytes, n_read: int) -> str | None:
    """``cut_off`` if the file is truncated, or ``unreadable`` if only part of it was decoded."""
    if file.format == "MP3":
        return _mp3_error(content, file.samplerate, n_read, file.frames)
    if file.format == "OGG":
        return _ogg_error(content)
    short = n_read < file.frames < UNKNOWN_SAMPLES
    if file.format == "NIST" and (count := re.search(rb"sample_count -i (\d+)", content[:1024])):
        short = n_read < int(count[1]) != n_read * file.channels
    elif file.format in ("RF64", "W64"):
        offset = 20 if file.format == "RF64" else 16
        short = len(content) < int.from_bytes(content[offset : offset + 8], "little") < 1 << 62
    elif sizes := re.search(r"(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)", file.extra_info):
        short = int(sizes[2]) + _HEADER_BYTES < int(sizes[1]) < _STREAMED_BYTES
    return "cut_off" if short else None
