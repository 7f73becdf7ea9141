"""The Free Spoken Digit Dataset, by Zohar Jackson and contributors (CC BY-SA 4.0)."""

import hashlib
import http.client
import io
import logging
import re
import tempfile
import urllib.request
import zipfile
import zlib
from pathlib import Path

from hmmtorch.data.formats.files import audio_files, left_out
from hmmtorch.data.locations import PathLike, cache_root, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError, check_flag

log = logging.getLogger(__name__)

_COMMIT = "26eb9aaf76e81b692f806f9140c2d2777410d7a1"
_URL = f"https://github.com/Jakobovski/free-spoken-digit-dataset/archive/{_COMMIT}.zip"
# Of the recordings, not of the archive, whose bytes change when the host recompresses it.
_SHA256 = "0fbe6612aaa20a80ef4371894a46e060038337a518fe3d4728cb7eee7caa013c"
_NAME = re.compile(r"(\d)_([^_/\\]+)_(\d+)\.\w+")
_TEST_TAKES = 5


def _digest(recordings: dict[str, bytes]) -> str:
    digest = hashlib.sha256()
    for name in sorted(recordings):
        digest.update(name.encode() + hashlib.sha256(recordings[name]).digest())
    return digest.hexdigest()


def _download(folder: Path) -> None:
    """Fetch and check the recordings, then move the folder into place atomically."""
    log.info("Downloading FSDD from %s", _URL)
    try:
        with urllib.request.urlopen(_URL, timeout=60) as response:
            archive = zipfile.ZipFile(io.BytesIO(response.read()))
        paths = [Path(name) for name in archive.namelist()]
        wanted = [p for p in paths if p.parent.name == "recordings" and _NAME.fullmatch(p.name)]
        recordings = {path.name: archive.read(path.as_posix()) for path in wanted}
    except (OSError, http.client.HTTPException, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"Could not download FSDD from {_URL}: {error}. Fetch it yourself and set data.root."
        ) from error
    if _digest(recordings) != _SHA256:
        raise InputError(f"The recordings at {_URL} fail their checksum. Nothing was kept.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as scratch:
        staged = Path(scratch, "recordings")
        staged.mkdir()
        for name, content in recordings.items():
            (staged / name).write_bytes(content)
        try:
            staged.rename(folder)
        except OSError:
            if not _recordings(folder):  # Otherwise another job of the sweep was first.
                raise


def _recordings(folder: Path) -> list[tuple[Path, re.Match[str]]]:
    files = audio_files(folder) if folder.is_dir() else []
    found = [(path, match) for path in files if (match := _NAME.fullmatch(path.name))]
    others = [path for path in files if found and not _NAME.fullmatch(path.name)]
    left_out(others, f"recordings in {folder}", "they are not named DIGIT_SPEAKER_TAKE")
    return found


def read_fsdd(root: PathLike | None = None, *, download: bool = False) -> Corpus:
    """Read the Free Spoken Digit Dataset. In its official split, takes 0 to 4 are the test set.

    Args:
        root: The folder that holds ``recordings``, or that folder. By default, in the cache.
        download: Fetch the recordings if they are not there.
    """
    root = cache_root() / "fsdd" if root is None else user_path(root)
    folder = root / "recordings"
    found = _recordings(folder if folder.is_dir() else root)
    if check_flag("download", download) and not found:
        _download(folder)
        found = _recordings(folder)
    if not found:
        raise InputError(
            f"Found no FSDD recordings, such as recordings/0_george_0.wav, in {root}. Set "
            "data.root to the dataset's folder, or data.download=true to fetch it."
        )
    corpus = Corpus("FSDD", [], [], same_speakers=True)
    for path, match in found:
        part = corpus.test if int(match[3]) < _TEST_TAKES else corpus.train
        part.append(Utterance(path, label=match[1], speaker=match[2]))
    return corpus
