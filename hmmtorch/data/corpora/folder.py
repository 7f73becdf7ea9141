"""Corpora in a folder: ``root/label/*.wav``, or a well-known layout."""

import re
from pathlib import Path

from hmmtorch.data.corpora import layouts
from hmmtorch.data.formats.files import audio_files, left_out, nfc
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError


def folder_label(path: Path, root: Path) -> str | None:
    """The name of the folder under ``root`` that holds ``path``, if there is one."""
    parts = path.relative_to(root).parts
    return nfc(parts[0]) if len(parts) > 1 else None


def _speaker(path: Path, root: Path, pattern: str) -> str:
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


def _transcribed(root: Path, files: list[Path], encoding: str | None) -> list[Utterance] | None:
    if found := layouts.listed_transcripts(root, files, encoding):
        return found
    found = layouts.transcripts_beside(files, encoding, least=len(files) // 2 + 1)
    if not found or all(u.label in (None, folder_label(u.path, root)) for u in found):
        return None
    layouts.log.info("%s has the layout of Montreal Forced Aligner.", root)
    folders = (folder_label(u.path, root) or nfc(root.resolve().name) for u in found)
    return [u._replace(speaker=u.speaker or x) for u, x in zip(found, folders, strict=True)]


def _parts(root: Path, pattern: str | None, encoding: str | None) -> list[list[Utterance]]:
    """The folder's training set, and any test set that its layout has."""
    if not root.is_dir():
        raise InputError(f"There is no folder {root}.")
    if not (files := audio_files(root)):
        raise InputError(f"{root} holds no audio. Lay it out as {root}/LABEL/*.wav.")
    parts = layouts.speech_commands(root, files)
    if not parts and (found := _transcribed(root, files, encoding)):
        bare = [utterance.path for utterance in found if not utterance.label]
        if len(bare) == len(found):
            raise InputError(f"No recording in {root} has a transcript. One of them is {bare[0]}.")
        left_out(bare, f"recordings in {root}", "they have no transcript")
        parts = [utterance for utterance in found if utterance.label], []
    parts = parts or ([Utterance(file, folder_label(file, root)) for file in files], [])
    if loose := [u.path for part in parts for u in part if u.label is None]:
        raise InputError(
            f"{loose[0]} has no label. Move it to {root}/LABEL/, or put its transcript beside it."
        )
    if pattern is None:
        return list(parts)
    return [[u._replace(speaker=_speaker(u.path, root, pattern)) for u in part] for part in parts]


def read_folder(
    root: PathLike,
    test: PathLike | None = None,
    *,
    speaker_pattern: str | None = None,
    encoding: str | None = None,
) -> Corpus:
    """Read a corpus that has one folder of recordings per label, or else the layout of Speech
    Commands, LibriSpeech, LJSpeech or Montreal Forced Aligner. It logs which of those it found.

    Args:
        root: The training data, as ``root/LABEL/*.wav``. Files may be nested more deeply.
        test: A second folder, to test on.
        speaker_pattern: A regular expression, searched for in each path relative to its root,
            whose first group captures the speaker.
        encoding: The encoding of any transcripts, if not UTF-8.

    Example:
        >>> import hmmtorch as ht
        >>> synthetic = ht.data.synthetic_digits("data", train_speakers=1, test_speakers=0, takes=1)
        >>> root = synthetic.train[0].path.parents[1]  # Holds eight/speaker00_0.wav, and so on.
        >>> corpus = ht.data.read_folder(root, speaker_pattern="/(.+)_")
        >>> len(corpus.train), corpus.train[0].label, corpus.train[0].speaker
        (10, 'eight', 'speaker00')
    """
    train, tested = _parts(user_path(root), speaker_pattern, encoding)
    if test is not None:
        left_out([u.path for u in tested], f"recordings in {root}", f"{test} replaces its test set")
        others, listed = _parts(user_path(test), speaker_pattern, encoding)
        tested = others + listed
    return Corpus(user_path(root).resolve().name, train, tested)
