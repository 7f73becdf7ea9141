"""Reading audio files."""

import io
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import NDArray

from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Excerpt
from hmmtorch.errors import InputError

_SUFFIXES = {".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".sph", ".aif", ".aiff", ".au"}


class AudioError(InputError):
    """A recording cannot be used. ``status`` is the reason in a word, for predictions.csv."""

    def __init__(self, path: Path, status: str, reason: str) -> None:
        super().__init__(path, status, reason)  # As given, so that it can be pickled.
        self.path, self.status, self.reason = path, status, reason

    def __str__(self) -> str:
        return f"Cannot use the recording {self.path}: {self.reason}"


def files_under(folder: Path) -> list[Path]:
    """The files anywhere under a folder, in order. Hidden files and folders are passed over."""
    found = []
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith("."):
            continue
        if entry.is_dir():
            # A link to a folder above would be followed for ever.
            found += [] if folder.resolve().is_relative_to(entry.resolve()) else files_under(entry)
        else:
            found.append(entry)
    return found


def audio_files(folder: Path) -> list[Path]:
    return list(filter(is_audio, files_under(folder)))


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith("._")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise AudioError(path, "missing", "there is no such file.") from None
    except (OSError, ValueError) as error:
        raise AudioError(path, "unreadable", f"{error}.") from None


def decode(content: bytes, path: Path) -> tuple[NDArray[np.float32], int]:
    """The samples and the rate of a file's bytes. Channels are averaged."""
    if not content:
        raise AudioError(path, "empty", "the file is empty.")
    try:
        channels, rate = soundfile.read(io.BytesIO(content), dtype="float32", always_2d=True)
    except (soundfile.SoundFileError, ValueError, MemoryError) as error:
        reason = getattr(error, "error_string", error)
        raise AudioError(path, "unreadable", f"it is damaged or is not audio ({reason})") from None
    if not len(channels):
        raise AudioError(path, "empty", "it holds no samples.")
    samples = channels.mean(1)
    if not np.isfinite(samples).all():
        raise AudioError(path, "unreadable", "it holds NaN or infinite samples.")
    if samples.min() == samples.max():
        raise AudioError(path, "silent", "it is silent.")
    return samples, rate


def cut(samples: NDArray[np.float32], rate: int, source: Path | Excerpt) -> NDArray[np.float32]:
    """The samples that ``source`` means, given those of its whole file."""
    if not isinstance(source, Excerpt):
        return samples
    part = samples[round(source.start * rate) : round(min(source.end * rate, len(samples)))]
    if not len(part):
        reason = f"it lasts {len(samples) / rate:.2f} s, so has nothing from {source.start:g} s on."
        raise AudioError(source.path, "empty", reason)
    return part.copy()


def read_audio(path: PathLike | Excerpt) -> tuple[NDArray[np.float32], int]:
    """A file's samples, as one channel, and their rate."""
    source = path if isinstance(path, Excerpt) else user_path(path)
    samples, rate = decode(read_bytes(file_of(source)), file_of(source))
    return cut(samples, rate, source), rate


def file_of(source: Path | Excerpt) -> Path:
    return source.path if isinstance(source, Excerpt) else source


def duration_of(source: Path | Excerpt) -> float:
    """In seconds, from the header of a file that is known to be readable."""
    with file_of(source).open("rb") as file:
        whole: float = soundfile.info(file).duration
    return min(source.end, whole) - source.start if isinstance(source, Excerpt) else whole


def sample_rate_of(path: Path) -> int:
    """A file's rate, from its header."""
    try:
        with soundfile.SoundFile(path) as file:
            return file.samplerate
    except (soundfile.SoundFileError, ValueError, TypeError):
        return read_audio(path)[1]  # This knows how to say what is wrong.
