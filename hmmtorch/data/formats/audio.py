"""Reading audio files."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from hmmtorch import limits
from hmmtorch.data.formats import containers
from hmmtorch.data.formats.containers import UNKNOWN_SAMPLES, AudioFile
from hmmtorch.data.formats.ffmpeg import Compressed
from hmmtorch.data.formats.files import left_out
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Excerpt
from hmmtorch.errors import InputError

OVERRUN = 0.5  # Seconds by which a time may pass the end of its audio, as in Kaldi.

_SMALL_BYTES = 1 << 24
_LOWEST_RATE = 1000
_BLOCK_SAMPLES = 1 << 20
_CANCELLED = 0.01  # Channels cancel if their average has less than this share of their mean power.
_TOO_LONG = f"it exceeds the limit of {limits.AUDIO_SAMPLES:,} samples per channel. Split the file."


class AudioError(InputError):
    """A recording cannot be used. ``status`` is the short error code for predictions.csv."""

    def __init__(self, path: Path, status: str, reason: str) -> None:
        super().__init__(path, status, reason)  # As given, so that it can be pickled.
        self.path, self.status, self.reason = path, status, reason

    def __str__(self) -> str:
        return f"Cannot use the recording {self.path}: {self.reason}"


Samples = NDArray[np.float32]
_Decoded = tuple[Samples, int, str | None]  # The samples, their rate, and any error's status.


def read_bytes(path: Path) -> bytes:
    """A file's bytes, unless its header shows that it is too long."""
    try:
        is_large = path.stat().st_size > _SMALL_BYTES
        if is_large and containers.declared_samples(path) > limits.AUDIO_SAMPLES:
            raise AudioError(path, "too_long", _TOO_LONG)
        return path.read_bytes()
    except AudioError:
        raise
    except FileNotFoundError:
        raise AudioError(path, "missing", "there is no such file.") from None
    except MemoryError:
        raise AudioError(path, "too_long", "it does not fit in memory. Split the file.") from None
    except (OSError, ValueError) as error:
        raise AudioError(path, "unreadable", f"{error}.") from None


def _check_header(file: Any, n_samples: float, channel: int | None, path: Path) -> None:
    if not _LOWEST_RATE <= file.samplerate <= limits.SAMPLE_RATE:
        limit = f"{_LOWEST_RATE} to {limits.SAMPLE_RATE} Hz"
        reason = f"its header gives a rate of {file.samplerate} Hz, outside the supported {limit}."
        raise AudioError(path, "unreadable", reason)
    if n_samples > limits.AUDIO_SAMPLES:
        raise AudioError(path, "too_long", _TOO_LONG)
    if (channel or 0) >= file.channels:
        reason = f"it has no channel {channel}, since it has {file.channels}, counted from 0."
        raise AudioError(path, "unreadable", reason)


def _to_mono(blocks: Callable[[], Iterator[Samples]], channel: int | None, path: Path) -> Samples:
    """The given ``channel``, or else the mean of all channels, or the loudest if they cancel."""
    parts, powers, n_samples = [np.zeros(0, np.float32)], np.zeros(1), 0
    for block in blocks():
        if (n_samples := n_samples + len(block)) > limits.AUDIO_SAMPLES:
            raise AudioError(path, "too_long", _TOO_LONG)
        parts.append(block.mean(1) if channel is None else block[:, channel].copy())
        if channel is None and block.shape[1] > 1 and len(block):
            powers = powers + block.var(0) * len(block)
    samples = np.concatenate(parts)
    if powers.any() and samples.var() * len(samples) < _CANCELLED * powers.mean():
        return _to_mono(blocks, int(powers.argmax()), path)
    return samples


def _by_libsndfile(content: bytes, path: Path, channel: int | None) -> _Decoded:
    def blocks() -> Iterator[Samples]:
        with AudioFile(content) as own:
            while len(block := own.read(_BLOCK_SAMPLES // own.channels, "float32", always_2d=True)):
                yield block

    with AudioFile(content) as file:
        _check_header(file, file.frames * (file.frames < UNKNOWN_SAMPLES), channel, path)
        samples = _to_mono(blocks, channel, path)
        return samples, file.samplerate, containers.length_error(file, content, len(samples))


def _by_ffmpeg(parts: list[bytes], content: bytes, path: Path, channel: int | None) -> _Decoded:
    file = Compressed(parts, path.suffix.lower())
    _check_header(file, file.seconds * file.samplerate, channel, path)
    left_out(range(1, file.n_streams), f"audio streams in {path}", "only stream 0 is read")
    samples = _to_mono(file.blocks, channel, path)
    short = len(samples) / file.samplerate < file.declared - 0.15 or containers.is_cut_off(content)
    return samples, file.samplerate, "cut_off" if short else None


def _decoded(content: bytes, path: Path, channel: int | None) -> tuple[Samples, int]:
    """Decode with libsndfile, or with FFmpeg if libsndfile fails or reads only part of the file."""
    faults, parts = [], containers.joined_parts(content)
    by_ffmpeg: Callable[..., _Decoded] = functools.partial(_by_ffmpeg, parts)
    for read in [by_ffmpeg] if len(parts) > 1 else [_by_libsndfile, by_ffmpeg]:
        try:
            samples, rate, status = read(content, path, channel)
        except AudioError:
            raise
        except (soundfile.SoundFileError, ValueError, MemoryError) as error:
            reason = getattr(error, "error_string", error)
            status = "cut_off" if "lost sync" in str(reason) else "unreadable"
            faults.append((status, f"it is damaged or is not audio ({reason})"))
            continue
        if status is None:
            return samples, rate
        if status == "cut_off":
            raise AudioError(path, status, f"it is truncated after {len(samples) / rate:.2f} s.")
        faults.append((status, f"only its first {len(samples) / rate:.2f} s can be decoded."))
    raise AudioError(path, *faults[0])


def decode(content: bytes, path: Path, channel: int | None = None) -> tuple[Samples, int]:
    """The samples and the rate of a file's bytes. With no ``channel``, all are averaged."""
    if not content:
        raise AudioError(path, "empty", "the file is empty.")
    if content.startswith(b"NIST_1A") and b"shorten" in content[:1024]:
        raise AudioError(path, "unreadable", "it is shorten-compressed. Convert it with sph2pipe.")
    with np.errstate(all="ignore"):
        samples, rate = _decoded(content, path, channel)
    if not len(samples):
        raise AudioError(path, "empty", "it holds no samples.")
    if not np.isfinite(samples).all():
        raise AudioError(path, "unreadable", "it holds NaN or infinite samples.")
    if samples.min() == samples.max():
        raise AudioError(path, "silent", "it is silent.")
    return samples, rate


def cut(samples: NDArray[np.float32], rate: int, source: Path | Excerpt) -> NDArray[np.float32]:
    """Cut the excerpt ``source``, if it is one, from the samples of its whole file."""
    if not isinstance(source, Excerpt):
        return samples
    start, end, length = source.start, source.end, len(samples) / rate
    first, stop = (round(min(time * rate, len(samples))) for time in (start, end))
    if not len(part := samples[first:stop]):
        reason = f"the excerpt from {start:g} is empty. The file ends at {length:g}."
        raise AudioError(source.path, "empty", reason)
    if length + OVERRUN < end < np.inf:
        reason = f"an excerpt ends at {end:g}, but the file ends at {length:g}."
        raise AudioError(source.path, "cut_off", reason)
    return part.copy()


def read_audio(path: PathLike | Excerpt) -> tuple[NDArray[np.float32], int]:
    """Read an audio file as mono float32 samples ``(N,)``, and its sample rate in Hz.

    Channels are averaged or, if they cancel, the loudest is used. A missing, damaged, empty or
    silent file raises ``InputError``.

    Args:
        path: An audio file, such as WAV, FLAC, Ogg, MP3, m4a or WebM. Or an ``Utterance.source``,
            for just that excerpt and channel.

    Example:
        >>> import numpy as np, soundfile, hmmtorch as ht
        >>> soundfile.write("tone.wav", 0.5 * np.sin(np.arange(4000)), 8000)
        >>> samples, sample_rate = ht.data.read_audio("tone.wav")
        >>> samples.shape, sample_rate
        ((4000,), 8000)
    """
    source = path if isinstance(path, Excerpt) else user_path(path)
    samples, rate = decode(read_bytes(file_of(source)), file_of(source), channel_of(source))
    return cut(samples, rate, source), rate


def file_of(source: Path | Excerpt) -> Path:
    return source.path if isinstance(source, Excerpt) else source


def channel_of(source: Path | Excerpt) -> int | None:
    return source.channel if isinstance(source, Excerpt) else None


@functools.lru_cache(maxsize=256)
def _seconds(path: Path, *version: int) -> float:
    with contextlib.suppress(soundfile.SoundFileError), path.open("rb") as file:
        info = soundfile.info(file)
        joined = info.format == "OGG" and containers.joined_parts(read_bytes(path))[1:]
        if 0 < info.frames < UNKNOWN_SAMPLES and not (joined or "MPEG" in info.subtype):
            return info.frames / info.samplerate
    samples, rate = read_audio(path)
    return len(samples) / rate


def duration_of(source: Path | Excerpt) -> float:
    """The duration in seconds, from the header if that can be trusted."""
    status = file_of(source).stat()
    whole = _seconds(file_of(source), status.st_mtime_ns, status.st_size)
    return min(source.end, whole) - source.start if isinstance(source, Excerpt) else whole


def n_channels_of(path: Path) -> int:
    """A file's number of channels. A bad file gives 1, and is reported when it is read."""
    with contextlib.suppress(soundfile.SoundFileError, ValueError, TypeError):
        return soundfile.info(path).channels
    with contextlib.suppress(ValueError, IndexError):
        return Compressed([read_bytes(path)], path.suffix.lower()).channels
    return 1


def sample_rate_of(path: Path) -> int:
    """A file's sample rate, from its header if libsndfile reads that."""
    unreadable = soundfile.SoundFileError, ValueError, TypeError
    with contextlib.suppress(*unreadable), soundfile.SoundFile(path) as file:
        if _LOWEST_RATE <= file.samplerate <= limits.SAMPLE_RATE:
            return file.samplerate
    return read_audio(path)[1]
