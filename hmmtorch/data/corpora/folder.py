"""Corpora in a folder: ``root/label/*.wav``, or a well-known layout."""

import re
from collections.abc import Sequence
from pathlib import Path

from hmmtorch.data.corpora import layouts
from hmmtorch.data.corpora.transcripts import find_transcripts
from hmmtorch.data.formats.files import audio_files, left_out, nfc
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError

_TRAINING_SETS = "train", "training"
_TEST_SETS = "test", "testing", "eval", "dev", "val", "valid", "validation"  # The best first.


def folder_label(path: Path, root: Path) -> str | None:
    """The name of the folder under ``root`` that holds ``path``, if there is one."""
    parts = path.relative_to(root).parts
    return nfc(parts[0]) if len(parts) > 1 else None


def _speaker(path: Path, root: Path, pattern: str) -> str:
    try:
        match = re.search(pattern, path.relative_to(root).as_posix())
    except re.error as error:
        message = f"speaker_pattern {pattern!r} is not a valid regular expression: {error}."
        raise InputError(message) from None
    if not match or not match.groups():
        raise InputError(
            f"speaker_pattern {pattern!r} must match {path} and capture the speaker in a (group)."
        )
    return match[1]


def _transcribed(root: Path, files: list[Path], encoding: str | None) -> list[Utterance] | None:
    if found := layouts.listed_transcripts(root, files, encoding):
        return found
    found = find_transcripts(files, root, encoding, least=len(files) // 2 + 1)
    if not found or all(u.label in (None, folder_label(u.path, root)) for u in found):
        return None
    layouts.log.info("%s has the layout of Montreal Forced Aligner: transcripts in files.", root)
    nested = {u.speaker for u in found if "/" in (u.speaker or "") and not u.annotation}
    if len({str(x).split("/")[0] for x in nested}) < len(nested):
        message = "Each folder, such as %s, is a speaker, unless data.speaker_pattern names them."
        layouts.log.warning(message, min(map(str, nested)))
    return [u._replace(speaker=u.speaker or nfc(root.resolve().name)) for u in found]


def _sets(root: Path, files: list[Path], encoding: str | None) -> list[Path]:
    """The folders of the training set and of any test set, if ``root`` is divided into those."""
    folders = {root / x.relative_to(root).parts[0] for x in files}
    names = {folder.name.lower(): folder for folder in folders}
    train, test = ([names[x] for x in own if x in names] for own in (_TRAINING_SETS, _TEST_SETS))
    train_names = [folder.name for folder in train]
    nested = all(x.parent not in folders for x in files if folder_label(x, root) in train_names)
    if not train or not (nested or _transcribed(root, files, encoding)):
        return []
    if len(train + test) == len(folders):
        left_out(train[1:] + test[1:], f"folders in {root}", "one set trains, and one tests")
        chosen = train[:1] + test[:1]
        layouts.log.info("%s is divided into %s.", root, " and ".join(x.name for x in chosen))
        return chosen
    if test and nested:
        advice = "If they are sets, give them as data.root and data.test."
        layouts.log.warning("%s and %s are read as labels. %s", train[0], test[0], advice)
    return []


def _parts(root: Path, encoding: str | None) -> Sequence[list[Utterance]]:
    """The folder's training set, and any test set that its layout has."""
    if not root.is_dir():
        raise InputError(f"There is no folder {root}.")
    if not (files := audio_files(root)):
        raise InputError(f"{root} holds no audio. Lay it out as {root}/LABEL/*.wav.")
    if sets := _sets(root, files, encoding):
        train, tested = _parts(sets[0], encoding)
        return train, tested + [u for x in sets[1:] for part in _parts(x, encoding) for u in part]
    parts = layouts.speech_commands(root, files)
    if not parts and (found := _transcribed(root, files, encoding)):
        bare = [utterance.path for utterance in found if not utterance.label]
        if len(bare) == len(found):
            raise InputError(f"No recording in {root} has a transcript. One of them is {bare[0]}.")
        left_out(bare, f"recordings in {root}", "they have no transcript")
        parts = [utterance for utterance in found if utterance.label], []
    parts = parts or ([Utterance(file, folder_label(file, root)) for file in files], [])
    if loose := [u.path for part in parts for u in part if u.label is None]:
        advice = f"Move it to {root}/LABEL/, or put its transcript beside it."
        raise InputError(f"{loose[0]} has no label. {advice}")
    return parts


def _read(root: Path, pattern: str | None, encoding: str | None) -> Sequence[list[Utterance]]:
    parts = _parts(root, encoding)
    if pattern is None:
        return parts
    return [[u._replace(speaker=_speaker(u.path, root, pattern)) for u in part] for part in parts]


def read_folder(
    root: PathLike,
    test: PathLike | None = None,
    *,
    speaker_pattern: str | None = None,
    encoding: str | None = None,
) -> Corpus:
    """Read a corpus that has one folder of recordings per label, or else the layout of Speech
    Commands, LibriSpeech, LJSpeech or Montreal Forced Aligner. The detected layout is logged.

    Args:
        root: The training data, as ``root/LABEL/*.wav``. Files may be nested more deeply. Or
            both sets, as ``root/train`` and ``root/test``.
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
    train, tested = _read(user_path(root), speaker_pattern, encoding)
    if test is not None:
        left_out([u.path for u in tested], f"recordings in {root}", f"{test} replaces its test set")
        others, listed = _read(user_path(test), speaker_pattern, encoding)
        tested = others + listed
    return Corpus(user_path(root).resolve().name, train, tested)
