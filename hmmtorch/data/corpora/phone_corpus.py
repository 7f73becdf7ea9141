"""Corpora of recordings with label files, such as TIMIT, CMU ARCTIC and Festival's voices."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hmmtorch.data.formats.audio import audio_files
from hmmtorch.data.formats.phone_labels import label_files, pair_up, phones_of
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Language, Utterance
from hmmtorch.errors import InputError, check_count


def labelled_recordings(root: Path, pauses: Sequence[str], encoding: str | None) -> list[Utterance]:
    """The audio under a folder that has a label file there. Its label is its phones.

    If the audio is in several folders, those are the speakers. A TextGrid's empty intervals are
    the first of ``pauses``.
    """
    if not root.is_dir():
        raise InputError(f"There is no folder {root}.")
    if not (pairs := sorted(pair_up(audio_files(root), label_files(root)).items())):
        raise InputError(f"No audio in {root} has a .lab, .phn or .TextGrid file of the same name.")
    several, utterances = len({path.parent for path, _ in pairs}) > 1, []
    for path, file in pairs:
        phones = phones_of(path, file, blank=next(iter(pauses), None), encoding=encoding)
        speaker = path.parent.relative_to(root).as_posix() if several else None
        # HTK writes a pause that was skipped as one of no length.
        phones = tuple(x for x in phones if x.end > x.start or x.label not in pauses)
        text = " ".join(span.label for span in phones)
        utterances.append(Utterance(path, text, speaker, phones=phones))
    return utterances


def read_phone_corpus(
    root: PathLike,
    test: PathLike | None = None,
    *,
    n_test: int = 0,
    pauses: Sequence[str] = (),
    vowels: Sequence[str] = (),
    equivalents: Mapping[str, Sequence[str]] | None = None,
    encoding: str | None = None,
) -> Corpus:
    """A corpus for recognising phones. The options that describe them are those of ``Language``.

    Args:
        test: A second such folder, to test on. It may lie inside ``root``.
        n_test: With none, test on this many recordings: the last, by their paths.
    """
    train = labelled_recordings(user_path(root), pauses, encoding)
    if test is not None:
        tested = labelled_recordings(user_path(test), pauses, encoding)
        held = {utterance.path.resolve() for utterance in tested}
        train = [utterance for utterance in train if utterance.path.resolve() not in held]
    elif (first := len(train) - check_count("n_test", n_test, minimum=0)) > 0:
        train, tested = train[:first], train[first:]
    else:
        raise InputError(f"n_test is {n_test}, but {root} has {len(train)} labelled recordings.")
    language = Language(None, None, encoding, pauses, vowels, equivalents, of_phones=True)
    return Corpus(user_path(root).resolve().name, train, tested, language)
