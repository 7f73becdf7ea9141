"""The Free Spoken Digit Dataset, by Zohar Jackson and contributors (CC BY-SA 4.0)."""

import hashlib
import re
from pathlib import Path

from hmmtorch.data.corpora.download import fetch
from hmmtorch.data.formats.files import audio_files, left_out
from hmmtorch.data.locations import PathLike, cache_root, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError, check_flag

_COMMIT = "26eb9aaf76e81b692f806f9140c2d2777410d7a1"
_URL = f"https://github.com/Jakobovski/free-spoken-digit-dataset/archive/{_COMMIT}.zip"
# The hash of the recordings. The archive's bytes change whenever the host recompresses it.
_SHA256 = "0fbe6612aaa20a80ef4371894a46e060038337a518fe3d4728cb7eee7caa013c"
_NAME = re.compile(r"(\d)_([^_/\\]+)_(\d+)\.\w+")
_TEST_TAKES = 5


def _is_intact(root: Path) -> bool:
    digest = hashlib.sha256()
    for path, _ in sorted(_recordings(root / "recordings"), key=lambda x: x[0].name):
        digest.update(path.name.encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest() == _SHA256


def _recordings(folder: Path) -> list[tuple[Path, re.Match[str]]]:
    files = audio_files(folder) if folder.is_dir() else []
    found = [(path, match) for path in files if (match := _NAME.fullmatch(path.name))]
    others = [path for path in files if found and not _NAME.fullmatch(path.name)]
    left_out(others, f"recordings in {folder}", "they are not named DIGIT_SPEAKER_TAKE")
    return found


def read_fsdd(root: PathLike | None = None, *, download: bool = False) -> Corpus:
    """Read the Free Spoken Digit Dataset. In its official split, takes 0 to 4 are the test set.

    Args:
        root: The ``recordings`` folder, or its parent. By default, ``fsdd`` in hmmtorch's cache.
        download: Fetch the recordings if they are not there.
    """
    root = cache_root() / "fsdd" if root is None else user_path(root)
    folder = root / "recordings"
    found = _recordings(folder if folder.is_dir() else root)
    if check_flag("download", download) and not found:
        fetch(_URL, None, root, ["recordings"], _is_intact)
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
