"""What a corpus is made of."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hmmtorch.batching.spans import Span


class Excerpt(NamedTuple):
    """Part of an audio file, in seconds."""

    path: Path
    start: float
    end: float

    def __str__(self) -> str:
        return f"{self.path} ({self.start:.2f} to {self.end:.2f} s)"


class Utterance(NamedTuple):
    """One recording. Its times are in seconds from its own start.

    Attributes:
        path: Where the audio is.
        label: The word, or the transcript.
        name: What results call it, if not ``path``: the path as the user wrote it, or an id.
        segments: When each of the word's segments starts, if someone has marked them.
        phones: Its phones, if they are marked.
        within: Its start and end, if it is only part of the file.
    """

    path: Path
    label: str | None = None
    speaker: str | None = None
    name: str | None = None
    segments: tuple[float, ...] | None = None
    phones: tuple[Span, ...] | None = None
    sex: str | None = None
    within: tuple[float, float] | None = None

    @property
    def source(self) -> Path | Excerpt:
        return self.path if self.within is None else Excerpt(self.path, *self.within)


class Language(NamedTuple):
    """What a corpus says of its words and its phones.

    Attributes:
        lexicon, language_model: Files, in ``encoding``.
        pauses: Labels that error rates leave out.
        equivalents: What may stand for each phone, in a second and more lenient score.
        of_phones: The labels are sequences of phones, and not of words.
    """

    lexicon: Path | None = None
    language_model: Path | None = None
    encoding: str | None = None
    pauses: Sequence[str] = ()
    vowels: Sequence[str] = ()
    equivalents: Mapping[str, Sequence[str]] | None = None
    of_phones: bool = False


class Corpus(NamedTuple):
    """Labelled recordings, and those of them that the corpus sets aside for testing, if any.

    Attributes:
        same_speakers: The test set is meant to have the training speakers.
    """

    name: str
    train: list[Utterance]
    test: list[Utterance]
    language: Language = Language()
    same_speakers: bool = False


def are_sentences(utterances: Sequence[Utterance]) -> bool:
    """Whether most of the different labels have several words, and are rare or long."""
    counts = Counter(utterance.label or "" for utterance in utterances)
    sentences = sum(len(x.split()) > (1 if n <= 2 else 4) for x, n in counts.items())
    return 2 * sentences > len(counts)


def unique_ids(utterances: Sequence[Utterance]) -> list[str]:
    """A different word for each recording that can name a file: its id, or its file's stem."""
    ids, taken = [], set()
    stems = Counter(utterance.path.stem for utterance in utterances)
    for utterance in utterances:
        path, name = utterance.path, utterance.name or ""
        plain = path.stem if stems[path.stem] == 1 else f"{path.parent.name}_{path.stem}"
        text = name if name and not name.endswith(path.name) else plain
        base = wanted = "".join(x if x.isalnum() or x in "-_." else "_" for x in text)[-100:]
        number = 1
        while wanted.casefold() in taken:
            wanted = f"{base}_{(number := number + 1)}"
        taken.add(wanted.casefold())
        ids.append(wanted)
    return ids
