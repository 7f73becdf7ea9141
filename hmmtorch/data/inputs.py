"""Finding the recordings to score from a manifest, a folder, a glob or one file."""

import glob
from collections.abc import Collection, Sequence
from pathlib import Path

from hmmtorch.data.corpora import layouts
from hmmtorch.data.corpora.folder import folder_label
from hmmtorch.data.corpora.phone_corpus import labelled_recordings
from hmmtorch.data.corpora.sphinx import read_file_ids
from hmmtorch.data.corpora.transcripts import find_transcripts
from hmmtorch.data.formats.arrays import is_feature_file, recordings_in
from hmmtorch.data.formats.files import audio_files, recordings_among
from hmmtorch.data.formats.kaldi import read_kaldi_folder
from hmmtorch.data.formats.manifest import read_manifest
from hmmtorch.data.formats.phone_labels import label_files
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Utterance
from hmmtorch.errors import InputError

_MANIFESTS = ".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson"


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
            the transcript of ``NAME.wav`` is ``NAME.lab``, ``.TextGrid``, ``.txt``, ``.srt`` or
            ``.vtt``, or is listed as in LibriSpeech or LJSpeech.
        vocabulary: A folder counts as labelled, ``source/label/*.wav``, if any of its subfolders
            is named after one of these words.
        pauses: A phone recogniser's silence labels. If not None, a folder's phone label files
            give the labels.
        features: Read a Kaldi folder's precomputed features instead of its audio.
        encoding: The encoding of the text files, if not UTF-8.
    """
    path = user_path(source)

    def with_transcripts(files: list[Path]) -> list[Utterance]:
        if vocabulary or pauses is not None:
            return list(map(Utterance, files))
        root = path if path.is_dir() else None
        found = layouts.listed_transcripts(root, files, encoding) if root else None
        return found or find_transcripts(files, root, encoding) or list(map(Utterance, files))

    if path.is_file():
        if Path(path.name.lower().removesuffix(".gz")).suffix in _MANIFESTS:
            return read_manifest(path, labelled=False, encoding=encoding)
        if path.suffix == ".fileids":
            return read_file_ids(path, encoding=encoding)
        return recordings_in(path) if is_feature_file(path) else with_transcripts([path])
    if any((path / name).is_file() for name in ("wav.scp", "feats.scp")):
        return read_kaldi_folder(path, labelled=False, features=features, encoding=encoding)
    if path.is_dir() and pauses is not None and label_files(path):
        return labelled_recordings(path, pauses, encoding)
    if path.is_dir():
        found = [Utterance(file, folder_label(file, path)) for file in audio_files(path)]
        if not any(utterance.label in vocabulary for utterance in found):
            found = with_transcripts([utterance.path for utterance in found])
    elif not glob.has_magic(str(path)):
        raise InputError(f"There is no file or folder {source}.")
    else:
        matches = map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207
        found = with_transcripts(recordings_among((x for x in matches if not x.is_dir()), source))
    if not found:
        raise InputError(f"Found no audio at {source}. Give a manifest, folder, glob or file.")
    return found
