"""Reading audio files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import NDArray

from hmmtorch import limits
from hmmtorch.data.formats.containers import UNKNOWN_SAMPLES, AudioFile, length_error
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Excerpt
from hmmtorch.errors import InputError

_SUFFIXES = {".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".sph", ".aif", ".aiff", ".au"}
_LOWEST_RATE = 1000
_BLOCK_SAMPLES = 1 << 20
_CANCELLED = 0.01  # Of the channels' mean power.
_TOO_LONG = f"it exceeds the limit of {limits.AUDIO_SAMPLES:,} samples per channel. Split the file."


class AudioError(InputError):
    """A recording cannot be used. ``status`` is the short error code for predictions.csv."""

    def __init__(self, path: Path, status: str, reason: str) -> None:
        super().__init__(path, status, reason)  # As given, so that it can be pickled.
        self.path, self.status, self.reason = path, status, reason

    def __str__(self) -> str:
        return f"Cannot use the recording {self.path}: {self.reason}"


def files_under(folder: Path) -> list[Path]:
    """The files anywhere under a folder, sorted. Hidden files and folders are skipped."""
    found = []
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith("."):
            continue
        if entry.is_dir():
            # A symbolic link to an ancestor would recurse for ever.
            found += [] if folder.resolve().is_relative_to(entry.resolve()) else files_under(entry)
        else:
            found.append(entry)
    return found


def audio_files(folder: Path) -> list[Path]:
    """The recordings under a folder: its audio or, if it has none, its .npy files of features."""
    files = files_under(folder)
    return list(filter(is_audio, files)) or [x for x in files if x.suffix.lower() == ".npy"]


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith("._")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise AudioError(path, "missing", "there is no such file.") from None
    except (OSError, ValueError) as error:
        raise AudioError(path, "unreadable", f"{error}.") from None


def _blocks(file: AudioFile, path: Path) -> Iterator[NDArray[np.float32]]:
    if not _LOWEST_RATE <= file.samplerate <= limits.SAMPLE_RATE:
        reason = (
            f"its header gives a rate of {file.samplerate} Hz, outside the supported "
            f"{_LOWEST_RATE} to {limits.SAMPLE_RATE} Hz."
        )
        raise AudioError(path, "unreadable", reason)
    n_samples = 0 if file.frames >= UNKNOWN_SAMPLES else file.frames
    while n_samples <= limits.AUDIO_SAMPLES:
        if not len(block := file.read(_BLOCK_SAMPLES // file.channels, "float32", always_2d=True)):
            return
        n_samples += len(block) * (file.frames >= UNKNOWN_SAMPLES)
        yield block
    raise AudioError(path, "too_long", _TOO_LONG)


def _to_mono(file: AudioFile, content: bytes, path: Path) -> NDArray[np.float32]:
    """The mean of the channels or, if they cancel, the loudest."""
    parts, powers = [np.zeros(0, np.float32)], np.zeros(file.channels)
    for block in _blocks(file, path):
        parts.append(block.mean(1))
        powers += block.var(0) * len(block) if file.channels > 1 else 0
    samples = np.concatenate(parts)
    if not (powers.any() and samples.var() * len(samples) < _CANCELLED * powers.mean()):
        return samples
    with AudioFile(content) as again:
        return np.concatenate([block[:, powers.argmax()].copy() for block in _blocks(again, path)])


def decode(content: bytes, path: Path) -> tuple[NDArray[np.float32], int]:
    """The samples and the rate of a file's bytes. Channels are averaged."""
    if not content:
        raise AudioError(path, "empty", "the file is empty.")
    if content.startswith(b"NIST_1A") and b"shorten" in content[:1024]:
        raise AudioError(path, "unreadable", "it is shorten-compressed. Convert it with sph2pipe.")
    try:
        with AudioFile(content) as file, np.errstate(all="ignore"):
            samples, rate = _to_mono(file, content, path), file.samplerate
            length_status = length_error(file, content, len(samples))
    except AudioError:
        raise
    except (soundfile.SoundFileError, ValueError, MemoryError) as error:
        reason = getattr(error, "error_string", error)
        status = "cut_off" if "lost sync" in str(reason) else "unreadable"
        raise AudioError(path, status, f"it is damaged or is not audio ({reason})") from None
    if length_status == "cut_off":
        raise AudioError(path, length_status, f"it is truncated after {len(samples) / rate:.2f} s.")
    if length_status:
        reason = f"only its first {len(samples) / rate:.2f} s can be decoded. Convert it to WAV."
        raise AudioError(path, length_status, reason)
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
    part = samples[round(source.start * rate) : round(min(source.end * rate, len(samples)))]
    if not len(part):
        reason = (
            f"the excerpt from {source.start:g} is empty. The file ends at {len(samples) / rate:g}."
        )
        raise AudioError(source.path, "empty", reason)
    return part.copy()


def read_audio(path: PathLike | Excerpt) -> tuple[NDArray[np.float32], int]:
    """Read an audio file as mono float32 samples ``(N,)``, and its sample rate in Hz.

    Channels are averaged or, if they cancel, the loudest is used. A missing, damaged, empty or
    silent file raises ``InputError``.

    Args:
        path: A WAV, FLAC, Ogg, MP3, AIFF or NIST SPHERE file, or an ``Utterance.source``.

    Example:
        >>> import numpy as np, soundfile, hmmtorch as ht
        >>> soundfile.write("tone.wav", 0.5 * np.sin(np.arange(4000)), 8000)
        >>> samples, sample_rate = ht.data.read_audio("tone.wav")
        >>> samples.shape, sample_rate
        ((4000,), 8000)
    """
    source = path if isinstance(path, Excerpt) else user_path(path)
    samples, rate = decode(read_bytes(file_of(source)), file_of(source))
    return cut(samples, rate, source), rate


def file_of(source: Path | Excerpt) -> Path:
    return source.path if isinstance(source, Excerpt) else source


def duration_of(source: Path | Excerpt) -> float:
    """The duration in seconds, from the header of a file that is known to be readable."""
    with file_of(source).open("rb") as file:
        info = soundfile.info(file)
    streamed = not 0 < info.frames < UNKNOWN_SAMPLES
    whole = (len(read_audio(file_of(source))[0]) if streamed else info.frames) / info.samplerate
    return min(source.end, whole) - source.start if isinstance(source, Excerpt) else whole


def sample_rate_of(path: Path) -> int:
    """A file's sample rate, from its header."""
    try:
        with soundfile.SoundFile(path) as file:
            if _LOWEST_RATE <= file.samplerate <= limits.SAMPLE_RATE:
                return file.samplerate
    except (soundfile.SoundFileError, ValueError, TypeError):
        pass
    return read_audio(path)[1]  # This raises an informative error.
