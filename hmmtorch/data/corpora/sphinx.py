"""Corpora laid out for CMU Sphinx, such as AN4: lists in ``etc/`` and audio in ``wav/``."""

import hashlib
from pathlib import Path

import soundfile

from hmmtorch.data.corpora.download import fetch
from hmmtorch.data.formats.files import left_out
from hmmtorch.data.formats.text import read_fields
from hmmtorch.data.locations import PathLike, cache_root, user_path
from hmmtorch.data.utterance import Corpus, Language, Utterance
from hmmtorch.errors import InputError, check_flag

_SUFFIXES = ".wav", ".flac", ".sph", ".WAV"
_NON_WORDS = {"<s>", "</s>", "<sil>"}
_AN4_URL = "https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.zip"
# The hash of the samples and the text, so that any lossless copy matches.
_AN4_SHA256 = "b831db8ffaacee2164d69f49fcd6d91d5452b5dc0e55cb8bd707b6496b84b2f1"


def read_file_ids(path: PathLike, *, encoding: str | None = None) -> list[Utterance]:
    """The recordings of a .fileids list, labelled from any .transcription beside it.

    A recording's folder is its speaker.
    """
    path = user_path(path)
    transcription, texts = path.with_suffix(".transcription"), {}
    lines = read_fields(transcription, encoding) if transcription.exists() else []
    for where, (*words, key) in lines:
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


def _an4_digest(root: Path) -> str:
    corpus, digest = read_an4(root), hashlib.sha256()
    for path, label, *_ in corpus.train + corpus.test:
        samples = soundfile.read(path, dtype="int16")[0]
        digest.update(f"{path.stem} {label}".encode() + samples.astype("<i2").tobytes())
    for file in filter(None, corpus.language[:2]):
        digest.update(b" ".join(file.read_bytes().split()))
    return digest.hexdigest()


def _is_intact(root: Path) -> bool:
    try:
        return _an4_digest(root) == _AN4_SHA256
    except (InputError, OSError, soundfile.SoundFileError):
        return False


def read_an4(root: PathLike | None = None, *, download: bool = False) -> Corpus:
    """Read CMU's AN4, with its lexicon and language model.

    Args:
        root: The folder that holds ``etc`` and ``wav``. By default, ``an4`` in hmmtorch's cache.
        download: Fetch the corpus if it is not there.
    """
    root = cache_root() / "an4" if root is None else user_path(root)
    listing = (etc := root / "etc") / "an4_train.transcription"
    if check_flag("download", download) and not listing.is_file():
        fetch(_AN4_URL, None, root, ["LICENSE", "wav", "etc"], _is_intact)
    if not listing.is_file():
        raise InputError(
            f"{root} is not AN4: it has no etc/an4_train.transcription. Set data.root to the "
            "corpus's folder, or data.download=true to fetch it."
        )
    train, test = (  # A speaker's id starts with their sex.
        [u._replace(sex=(u.speaker or "")[:1] or None) for u in read_file_ids(etc / name)]
        for name in ("an4_train.fileids", "an4_test.fileids")
    )
    models = [etc / name for name in ("an4.lm", "an4.ug.lm") if (etc / name).exists()]
    return Corpus("AN4", train, test, Language(etc / "an4.dic", next(iter(models), None)))
