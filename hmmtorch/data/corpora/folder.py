"""Corpora laid out as ``root/label/*.wav``."""

import re
import unicodedata
from pathlib import Path

from hmmtorch.data.formats.audio import audio_files
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError


def folder_label(path: Path, root: Path) -> str | None:
    """The name of the folder under ``root`` that holds ``path``, if there is one."""
    parts = path.relative_to(root).parts
    # macOS stores accents in file names as separate characters.
    return unicodedata.normalize("NFC", parts[0]) if len(parts) > 1 else None


def _speaker(path: Path, root: Path, pattern: str | None) -> str | None:
    if pattern is None:
        return None
    try:
        match = re.search(pattern, path.relative_to(root).as_posix())
    except re.error as error:
        raise InputError(
            f"speaker_pattern {pattern!r} is not a valid regular expression: {error}."
        ) from None
    if not match or not match.groups():
        raise InputError(
            f"speaker_pattern {pattern!r} must match {path} and capture the speaker in a (group)."
        )
    return match[1]


def _utterances(root: Path, pattern: str | None) -> list[Utterance]:
    if not root.is_dir():
        raise InputError(f"There is no folder {root}.")
    files = audio_files(root)
    if not files:
        raise InputError(f"{root} holds no audio. Lay it out as {root}/LABEL/*.wav.")
    if loose := [path for path in files if path.parent == root]:
        raise InputError(f"{loose[0]} has no label. Move it to {root}/LABEL/.")
    return [Utterance(p, folder_label(p, root), _speaker(p, root, pattern)) for p in files]


def read_folder(
    root: PathLike, test: PathLike | None = None, *, speaker_pattern: str | None = None
) -> Corpus:
    """Read a corpus that has one folder of recordings per label.

    Args:
        root: The training data, as ``root/LABEL/*.wav``. Files may be nested more deeply.
        test: A second folder with the same layout, to test on.
        speaker_pattern: A regular expression, searched for in each path relative to its root,
            whose first group captures the speaker.

    Example:
        >>> import hmmtorch as ht
        >>> synthetic = ht.data.synthetic_digits("data", train_speakers=1, test_speakers=0, takes=1)
        >>> root = synthetic.train[0].path.parents[1]  # Holds eight/speaker00_0.wav, and so on.
        >>> corpus = ht.data.read_folder(root, speaker_pattern="/(.+)_")
        >>> len(corpus.train), corpus.train[0].label, corpus.train[0].speaker
        (10, 'eight', 'speaker00')
    """
    return Corpus(
        user_path(root).resolve().name,
        _utterances(user_path(root), speaker_pattern),
        [] if test is None else _utterances(user_path(test), speaker_pattern),
    )
