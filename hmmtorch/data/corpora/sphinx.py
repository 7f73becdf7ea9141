"""Corpora laid out for CMU Sphinx, such as AN4: lists in ``etc/`` and audio in ``wav/``."""

from pathlib import Path

from hmmtorch.data.formats.files import left_out
from hmmtorch.data.formats.text import read_fields
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Language, Utterance
from hmmtorch.errors import InputError

_SUFFIXES = ".wav", ".flac", ".sph", ".WAV"
_NON_WORDS = {"<s>", "</s>", "<sil>"}


def read_file_ids(path: PathLike, *, encoding: str | None = None) -> list[Utterance]:
    """The recordings of a .fileids list, labelled from any .transcription beside it.

    A recording's folder is its speaker.
    """
    path = user_path(path)
    transcription, texts = path.with_suffix(".transcription"), {}
    for where, (*words, key) in (
        read_fields(transcription, encoding) if transcription.exists() else ()
    ):
        if key[0] + key[-1] != "()":
            raise InputError(f"{where}, should end with its recording's id in parentheses.")
        if Path(key[1:-1]).name in texts:
            raise InputError(f"{where}, has a second transcript of {key[1:-1]}.")
        texts[Path(key[1:-1]).name] = " ".join(word for word in words if word not in _NON_WORDS)
    utterances = []
    for where, fields in read_fields(path, encoding):
        stem = path.absolute().parent.parent / "wav" / " ".join(fields)
        if transcription.exists() and stem.name not in texts:
            raise InputError(f"{where}, lists {stem.name}, which is not in {transcription}.")
        files = [stem.with_name(stem.name + suffix) for suffix in _SUFFIXES]
        audio = next((file for file in files if file.exists()), files[0])
        speaker = Path(" ".join(fields)).parent.name or None
        utterances.append(Utterance(audio, texts.get(stem.name), speaker))
    if not utterances:
        raise InputError(f"{path} lists no recordings.")
    unlisted = sorted({*texts} - {utterance.path.stem for utterance in utterances})
    left_out(unlisted, f"lines of {transcription}", f"{path.name} does not list them")
    return utterances


def read_an4(root: PathLike) -> Corpus:
    """Read CMU's AN4, with its lexicon and language model, from the folder ``root``."""
    etc = user_path(root) / "etc"
    if not (etc / "an4_train.transcription").is_file():
        raise InputError(f"{root} is not AN4: it has no etc/an4_train.transcription.")
    train, test = (  # A speaker's id starts with their sex.
        [u._replace(sex=(u.speaker or "")[:1] or None) for u in read_file_ids(etc / name)]
        for name in ("an4_train.fileids", "an4_test.fileids")
    )
    models = [etc / name for name in ("an4.lm", "an4.ug.lm") if (etc / name).exists()]
    return Corpus("AN4", train, test, Language(etc / "an4.dic", next(iter(models), None)))
