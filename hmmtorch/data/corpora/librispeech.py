"""Mini LibriSpeech, by Panayotov, Chen, Povey and Khudanpur (CC BY 4.0)."""

from hmmtorch.data.corpora.download import fetch
from hmmtorch.data.corpora.folder import read_folder
from hmmtorch.data.locations import PathLike, cache_root, user_path
from hmmtorch.data.utterance import Corpus, Language
from hmmtorch.errors import InputError, check_flag

_SITE = "https://www.openslr.org/resources"
# The training set, the test set, the lexicon and the language model, with OpenSLR's own hashes.
_FILES = {
    "31/train-clean-5.tar.gz": "md5:5df7d4e78065366204ca6845bb08f490",
    "31/dev-clean-2.tar.gz": "md5:6d7ab67ac6a1d2c993d050e16d61080d",
    "11/librispeech-lexicon.txt": "md5:28f72663f6bfed7cd346283c064c315b",
    "11/3-gram.pruned.3e-7.arpa.gz": "md5:8f67ec741827742eee05799ab7605b50",
}


def read_mini_librispeech(root: PathLike | None = None, *, download: bool = False) -> Corpus:
    """Read Mini LibriSpeech: 5 hours of read English to train on, and 2 to test on.

    Args:
        root: The folder with ``train-clean-5``, ``dev-clean-2`` and, optionally, the files
            ``librispeech-lexicon.txt`` and ``3-gram.pruned.3e-7.arpa.gz``. By default,
            ``mini_librispeech`` in hmmtorch's cache.
        download: Fetch any missing set, lexicon or language model: about 500 MB in all.
    """
    root = cache_root() / "mini_librispeech" if root is None else user_path(root)
    train, test, *language = paths = [root / x[3:].removesuffix(".tar.gz") for x in _FILES]
    for path, (file, known_hash) in zip(paths, _FILES.items(), strict=True):
        if check_flag("download", download) and not path.exists():
            fetch(f"{_SITE}/{file}", known_hash, root, [path.name])
    for path in (x for x in (train, test) if not x.is_dir()):
        raise InputError(
            f"{root} is not Mini LibriSpeech: it has no {path.name}. Set data.root to the corpus's "
            "folder, or data.download=true to fetch it."
        )
    lexicon, language_model = (x if x.is_file() else None for x in language)
    corpus = read_folder(train, test)
    return corpus._replace(name="Mini LibriSpeech", language=Language(lexicon, language_model))
