"""Finding the recordings to score from a manifest, a folder, a glob or one file."""

import glob
import logging
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from hmmtorch.data.corpora.folder import folder_label
from hmmtorch.data.corpora.phone_corpus import labelled_recordings
from hmmtorch.data.corpora.sphinx import read_file_ids
from hmmtorch.data.formats.arrays import is_feature_file, recordings_in
from hmmtorch.data.formats.audio import audio_files, is_audio
from hmmtorch.data.formats.kaldi import read_kaldi_folder
from hmmtorch.data.formats.manifest import read_manifest
from hmmtorch.data.formats.phone_labels import label_files
from hmmtorch.data.formats.text import stream_fields
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Utterance
from hmmtorch.errors import InputError

log = logging.getLogger(__name__)

_TEXTS = ".txt", ".lab"
_TIME = re.compile(r"\d+\.?\d*")


def _with_transcripts(files: list[Path], encoding: str | None) -> list[Utterance]:
    """Label each file from the text file of the same name. Its folder is then its speaker."""
    folders = {file.parent for file in files}
    beside = sorted(x for folder in folders for x in folder.iterdir() if x.is_file())
    named = {(x.with_suffix(""), x.suffix.lower()): x for x in beside}
    found, timed = [], []
    for file in files:
        text = next(filter(None, (named.get((file.with_suffix(""), x)) for x in _TEXTS)), None)
        rows = [fields for _, fields in stream_fields(text, encoding)] if text else []
        if text and text.suffix.lower() == ".lab" and _has_times(rows):
            timed.append(text)
        if text and text not in timed[-1:]:
            speaker = str(file.parent) if len(folders) > 1 else None
            found.append(Utterance(file, " ".join(x for row in rows for x in row), speaker))
        else:
            found.append(Utterance(file))
    explained = {x.with_suffix("") for x in timed}
    unlabelled = [x.path for x in found if x.label is None]
    bare = [x for x in unlabelled if x.with_suffix("") not in explained]
    if timed:
        message = "%d files, such as %s, hold timed labels. They are not used as transcripts."
        log.warning(message, len(timed), timed[0])
    if bare and len(unlabelled) < len(found):
        message = "%d recordings, such as %s, have no .txt or .lab file beside them."
        log.warning(message, len(bare), bare[0])
    stems = {x.with_suffix("") for x in beside if is_audio(x) or x.suffix == ".npy"}
    orphans = [x for (stem, suffix), x in named.items() if suffix in _TEXTS and stem not in stems]
    if orphans and len(unlabelled) < len(found) > 1:
        log.warning("%d text files, such as %s, have no recording.", len(orphans), orphans[0])
    return found


def _has_times(rows: list[list[str]]) -> bool:
    """Whether a .lab file is HTK's or Festival's, which start their lines with times."""
    timed = sum(len(row) > 2 and all(map(_TIME.fullmatch, row[:2])) for row in rows)
    return 2 * timed > len(rows)


def find_recordings(
    source: PathLike,
    *,
    vocabulary: Collection[str] = (),
    pauses: Sequence[str] | None = None,
    features: bool = False,
    encoding: str | None = None,
) -> list[Utterance]:
    """List the recordings in ``source``, with their labels where these are available.

    Args:
        source: A manifest, a Sphinx .fileids list, a Kaldi data folder, any other folder, a glob,
            or one audio or feature file. For the last three, with no ``vocabulary`` or ``pauses``,
            the transcript of ``NAME.wav`` is ``NAME.txt`` or ``NAME.lab``.
        vocabulary: A folder counts as labelled, ``source/label/*.wav``, if any of its subfolders
            is named after one of these words.
        pauses: A phone recogniser's silence labels. If not None, a folder's phone label files
            give the labels.
        features: Read a Kaldi folder's precomputed features instead of its audio.
        encoding: The encoding of the text files, if not UTF-8.
    """
    path = user_path(source)

    def listed(files: list[Path]) -> list[Utterance]:
        if vocabulary or pauses is not None:
            return list(map(Utterance, files))
        return _with_transcripts(files, encoding)

    if path.is_file():
        if path.suffix.lower() in (".csv", ".tsv", ".txt"):
            return read_manifest(path, labelled=False, encoding=encoding)
        if path.suffix == ".fileids":
            return read_file_ids(path, encoding=encoding)
        return recordings_in(path) if is_feature_file(path) else listed([path])
    if any((path / name).is_file() for name in ("wav.scp", "feats.scp")):
        return read_kaldi_folder(path, labelled=False, features=features, encoding=encoding)
    if path.is_dir() and pauses is not None and label_files(path):
        labelled = {x.path: x for x in labelled_recordings(path, pauses, encoding)}
        return [labelled.get(file, Utterance(file)) for file in audio_files(path)]
    if path.is_dir():
        found = [Utterance(file, folder_label(file, path)) for file in audio_files(path)]
        if not any(utterance.label in vocabulary for utterance in found):
            found = listed([utterance.path for utterance in found])
    elif not glob.has_magic(str(path)):
        raise InputError(f"There is no file or folder {source}.")
    else:
        matches = map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207
        found = listed([match for match in matches if is_audio(match) or match.suffix == ".npy"])
    if not found:
        raise InputError(
            f"Found no audio at {source}. Give a manifest, a folder, a glob or a file."
        )
    return found
