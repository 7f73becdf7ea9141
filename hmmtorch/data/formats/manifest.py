"""Manifests: CSV with the columns ``path``, ``label`` and, optionally, ``speaker`` and ``sex``."""

import unicodedata
from pathlib import Path

from hmmtorch.data.formats.table import locate, read_table
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError

_COLUMNS = ("path", "label", "speaker", "sex")


def read_manifest(
    path: PathLike, *, labelled: bool = True, encoding: str | None = None
) -> list[Utterance]:
    """Read the utterances of a manifest. Labels stay as typed.

    Args:
        path: A CSV file with the columns ``path`` (relative to the file), ``label`` and,
            optionally, ``speaker`` and ``sex``.
        labelled: Raise an error for a row with no label.
        encoding: The file's encoding, if it is not UTF-8 and has no byte-order mark.
    """
    path = user_path(path)
    utterances = []
    for _, row in read_table(path, _COLUMNS, _COLUMNS[: 1 + labelled], encoding):
        label, speaker, sex = (
            unicodedata.normalize("NFC", row.get(n, "")) or None for n in _COLUMNS[1:]
        )
        audio = locate(row["path"], path.parent)
        utterances.append(Utterance(audio, label, speaker, row["path"], sex=sex))
    if not utterances:
        raise InputError(f"{path} lists no recordings.")
    return utterances


def read_manifests(
    train: PathLike, test: PathLike | None = None, *, encoding: str | None = None
) -> Corpus:
    """Read a corpus from a ``train`` manifest and an optional ``test`` manifest.

    See ``read_manifest`` for the format and ``encoding``.
    """
    return Corpus(
        str(Path(*user_path(test or train).parts[-2:])),
        read_manifest(train, encoding=encoding),
        [] if test is None else read_manifest(test, encoding=encoding),
    )
