"""Corpora of recordings with label files, such as TIMIT, CMU ARCTIC and Festival's voices."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hmmtorch.data.formats.files import audio_files, left_out, nfc
from hmmtorch.data.formats.phone_labels import label_files, pair_up, phones_of
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Corpus, Language, Utterance
from hmmtorch.errors import InputError, check_count


def labelled_recordings(root: Path, pauses: Sequence[str], encoding: str | None) -> list[Utterance]:
    """The recordings under ``root``. Those with a label file have their phones as their label.

    If the audio is in several folders, each is a speaker. A TextGrid's empty intervals are
    labelled ``pauses[0]``.
    """
    if not root.is_dir():
        raise InputError(f"There is no folder {root}.")
    recordings, labels = audio_files(root), label_files(root)
    if not (pairs := sorted(pair_up(recordings, labels).items())):
        raise InputError(f"No audio in {root} has a .lab, .phn or .TextGrid file of the same name.")
    stems = {nfc(path.stem).lower() for path, _ in pairs}
    orphans = [x for stem, own in labels.items() if stem not in stems for x in own]
    left_out(orphans, f"label files in {root}", "they have no recording")
    several, utterances = len({path.parent for path, _ in pairs}) > 1, []
    for path, file in pairs:
        phones = phones_of(path, file, blank=next(iter(pauses), None), encoding=encoding)
        speaker = path.parent.relative_to(root).as_posix() if several else None
        # HTK writes a skipped pause with zero duration.
        phones = tuple(x for x in phones if x.end > x.start or x.label not in pauses)
        text = " ".join(span.label for span in phones)
        utterances.append(Utterance(path, text, speaker, phones=phones))
    paired = {utterance.path: utterance for utterance in utterances}
    return [paired.get(path, Utterance(path)) for path in recordings]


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
    """Read a corpus for phone recognition, such as TIMIT.

    Args:
        root: A folder of audio files, with .lab, .phn or .TextGrid files of the same names.
        test: A second such folder, to test on. It may lie inside ``root``.
        n_test: If ``test`` is None, test on the last ``n_test`` recordings, in order of path.
        pauses, vowels, equivalents: As for ``Language``.
        encoding: The encoding of the label files, if not UTF-8.
    """

    def read(folder: PathLike) -> list[Utterance]:
        found = labelled_recordings(user_path(folder), pauses, encoding)
        bare = [utterance.path for utterance in found if utterance.label is None]
        left_out(bare, f"recordings in {folder}", "they have no label file of their own")
        return [utterance for utterance in found if utterance.label is not None]

    train = read(root)
    if test is not None:
        tested = read(test)
        held = {utterance.path.resolve() for utterance in tested}
        train = [utterance for utterance in train if utterance.path.resolve() not in held]
    elif (first := len(train) - check_count("n_test", n_test, minimum=0)) > 0:
        train, tested = train[:first], train[first:]
    else:
        available = f"the {len(train)} labelled recordings in {root}"
        raise InputError(f"n_test must be less than {available}, not {n_test}.")
    language = Language(None, None, encoding, pauses, vowels, equivalents, of_phones=True)
    return Corpus(user_path(root).resolve().name, train, tested, language)
