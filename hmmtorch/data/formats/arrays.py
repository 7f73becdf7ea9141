"""Precomputed features: .npy, .npz and Kaldi archives.

Such a file is read as one matrix of frames, as if it were audio sampled at 1 Hz. A
sequence in it is then an excerpt.
"""

import io
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmmtorch.atomic import write_atomically
from hmmtorch.data.formats.audio import AudioError, read_bytes
from hmmtorch.data.formats.files import left_out, nfc
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError, missing_extra

_SENTINEL = "hmmtorch-end-of-archive"
_READ_ERRORS = ValueError, EOFError, OSError, RuntimeError, MemoryError, OverflowError
_PARSE_ERRORS = tokenize.TokenError, SyntaxError, TypeError, zipfile.BadZipFile, zlib.error


class Arrays(NamedTuple):
    """A file's concatenated sequences, and their metadata."""

    frames: NDArray[np.float32]
    lengths: list[int]
    labels: list[str] | None = None
    speakers: list[str] | None = None
    keys: list[str] | None = None
    unused: Sequence[str] = ()

    @property
    def bounds(self) -> list[tuple[float, float]]:
        ends = np.cumsum(self.lengths).tolist()
        return list(zip([0, *ends], ends, strict=False))


def is_feature_file(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz", ".ark")


def _matrix(values: Any) -> NDArray[np.float32]:
    shape = values.shape
    if values.dtype.kind not in "biuf" or values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"features must be numbers of shape (frames, features), not {shape}")
    with np.errstate(over="ignore"):
        return np.asarray(values.reshape(len(values), -1), np.float32)


def _array(arrays: Any, name: str) -> NDArray[Any]:
    try:
        return arrays[name]
    except ValueError as error:
        advice = f"{name} holds Python objects. Save it as numbers, or as {name}.astype(str)"
        raise ValueError(advice if "pickle" in str(error) else error) from None


def _texts(arrays: Any, name: str, count: int) -> list[str] | None:
    if name not in arrays:
        return None
    if (column := _array(arrays, name)).shape != (count,):
        raise ValueError(f"{name} has shape {column.shape}, but there are {count} sequences")
    if column.dtype.kind == "f" and np.isnan(column).any():
        raise ValueError(f"{name}[{np.isnan(column).argmax()}] is NaN")
    values = (int(x) if isinstance(x, float) and x.is_integer() else x for x in column.tolist())
    texts = (x.decode() if isinstance(x, bytes) else str(x) for x in values)
    return [nfc(text.strip()) for text in texts]


def _numpy(content: bytes) -> Arrays:
    if not content.startswith((b"\x93NUMPY", b"PK")):
        raise ValueError("it is not a .npy or .npz file")
    arrays = np.load(io.BytesIO(content), allow_pickle=False)
    arrays = {"X": arrays} if isinstance(arrays, np.ndarray) else arrays
    if "X" not in arrays:
        raise ValueError(f"it has no array X, only {list(arrays)}")
    values = _array(arrays, "X")
    default_lengths = [values.shape[1]] * len(values) if values.ndim == 3 else values.shape[:1]
    lengths = np.asarray(arrays.get("lengths", default_lengths))
    if lengths.ndim != 1 or lengths.dtype.kind not in "iu" or (lengths < 1).any():
        raise ValueError("lengths must be a 1-D array of positive integers")
    if values.ndim == 3 and len(lengths) == len(values) and lengths.max() <= values.shape[1]:
        values = values[np.arange(values.shape[1]) < lengths[:, None]]  # The rest is padding.
    frames = _matrix(values)
    if lengths.sum() != len(frames):
        raise ValueError(f"lengths sum to {lengths.sum()}, but X has {len(frames)} frames")
    labels, speakers = (_texts(arrays, name, len(lengths)) for name in ("y", "speakers"))
    unused = sorted({*arrays} - {"X", "y", "lengths", "speakers"})
    return Arrays(frames, lengths.tolist(), labels, speakers, unused=unused)


def _archive(content: bytes) -> Arrays:
    """Read a Kaldi archive from a copy with a sentinel entry at each end.

    Kaldi's reader stops silently at corrupt data, and could run the user's path as a command.
    """
    try:
        from kaldi_native_io import SequentialFloatMatrixReader
    except ImportError:
        raise InputError(f"Cannot read Kaldi archives. {missing_extra('kaldi')}") from None
    with tempfile.TemporaryDirectory() as folder:
        sentinel = f"{_SENTINEL} [ 0 ]\n".encode()
        write_atomically(Path(folder, "copy.ark"), sentinel + content + sentinel, durable=False)
        with SequentialFloatMatrixReader(f"ark:{folder}/copy.ark") as reader:
            _, *entries = [(key, np.array(matrix)) for key, matrix in reader]
    if len(entries) < 2 or entries.pop()[0] != _SENTINEL:
        raise ValueError("it is cut off, or is not a Kaldi archive of matrices")
    keys, parts = [key for key, _ in entries], [_matrix(x) for _, x in entries if x.size]
    if len(set(keys)) < len(keys):
        raise ValueError("it has a duplicate key")
    return Arrays(np.concatenate(parts), [len(x) for _, x in entries], keys=keys)


def decode_arrays(content: bytes, path: Path) -> Arrays:
    if not content:
        raise AudioError(path, "empty", "the file is empty.")
    try:
        return _archive(content) if path.suffix.lower() == ".ark" else _numpy(content)
    except InputError:
        raise
    except (*_READ_ERRORS, *_PARSE_ERRORS) as error:
        reason = "it holds Python objects" if "pickle" in str(error) else str(error).rstrip(".")
        raise AudioError(path, "unreadable", f"{reason or 'it is damaged'}.") from None


def read_array_file(path: PathLike) -> list[Utterance]:
    """An utterance for each sequence in a feature file."""
    path = user_path(path)
    arrays = decode_arrays(read_bytes(path), path)
    left_out(arrays.unused, f"arrays in {path}", "only X, y, lengths and speakers are read")
    nothing = [None] * len(arrays.lengths)
    names = arrays.keys or [f"{path.name}[{index}]" for index in range(len(nothing))]
    labels, speakers = arrays.labels or nothing, arrays.speakers or nothing
    rows = zip(labels, speakers, names, arrays.bounds, strict=True)
    return [Utterance(path, *row[:3], within=row[3]) for row in rows]


def recordings_in(path: Path) -> list[Utterance]:
    """Like ``read_array_file``, but an unreadable file is one utterance that fails on use."""
    try:
        return read_array_file(path)
    except AudioError:
        return [Utterance(path)]


def read_arrays(train: PathLike, test: PathLike | None = None) -> Corpus:
    """Read a corpus of precomputed features from .npz files.

    Args:
        train, test: Files with the arrays ``X``, ``y`` (a label per sequence) and, optionally,
            ``lengths`` and ``speakers``. ``X`` is concatenated, ``(frames, features)``, or padded,
            ``(sequences, frames, features)``. ``test`` is optional.
    """
    parts = [[] if path is None else read_array_file(path) for path in (train, test)]
    for path, part in zip((train, test), parts, strict=True):
        if part and part[0].label is None:
            raise InputError(f"{path} has no array y, with a label for each sequence.")
    return Corpus(user_path(test or train).name, *parts)  # type: ignore[arg-type]
