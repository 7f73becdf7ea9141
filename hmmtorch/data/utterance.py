"""Utterances, corpora and their language resources."""

import itertools
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, Self

from hmmtorch.batching.spans import Span


class Excerpt(NamedTuple):
    """Part of an audio file, in seconds, and perhaps just one of its channels, counted from 0."""

    path: Path
    start: float
    end: float
    channel: int | None = None

    def __str__(self) -> str:
        channel = "" if self.channel is None else f", channel {self.channel}"
        return f"{self.path} ({self.start:.2f} to {self.end:.2f} s{channel})"


class _Recording(NamedTuple):
    path: Path
    label: str | None = None
    speaker: str | None = None
    name: str | None = None
    segments: tuple[float, ...] | None = None
    phones: tuple[Span, ...] | None = None
    sex: str | None = None
    within: tuple[float, float] | tuple[float, float, int] | None = None


class Utterance(_Recording):
    """One recording and its labels. Annotated times are in seconds from the utterance's start.

    Attributes:
        path: The audio or feature file.
        label: The word, or the transcript.
        speaker, sex: The speaker's id and sex, if known.
        name: Its name in results, if not ``path``: the path as the user wrote it, or an id.
        segments: The start time of each segment (one per HMM state) of the word, if annotated.
        phones: Its phones and their times, if annotated.
        within: ``(start, end)`` in the file, if the utterance is only part of it: in seconds for
            audio, and in frames for features. An optional third item selects an audio channel,
            counted from 0, or a ``range`` of feature columns.
        columns: The manifest's extra columns, by which errors are broken down. This is an
            ordinary attribute. Only the others above are fields of the named tuple.
    """

    columns: Mapping[str, str] = MappingProxyType({})
    annotation: tuple[Path, str | None] | None = None  # Internal: its TextGrid, and the encoding.

    def _replace(self, **changes: Any) -> Self:
        utterance = super()._replace(**changes)
        vars(utterance).update(vars(self))
        return utterance

    @property
    def source(self) -> Path | Excerpt:
        """What to pass to ``read_audio``: ``path``, or the excerpt that ``within`` selects."""
        return self.path if self.within is None else Excerpt(self.path, *self.within)


class Language(NamedTuple):
    """A corpus's lexicon, language model and phone set.

    Attributes:
        lexicon, language_model: The pronunciation lexicon and ARPA files.
        encoding: Their text encoding, if not UTF-8.
        pauses: Silence labels, which error rates ignore.
        vowels: The phones that are vowels. Diphone templates pool covariances by this class.
        equivalents: The substitutes accepted for each phone in a second, more lenient score.
        of_phones: Whether the labels are sequences of phones rather than words.
    """

    lexicon: Path | None = None
    language_model: Path | None = None
    encoding: str | None = None
    pauses: Sequence[str] = ()
    vowels: Sequence[str] = ()
    equivalents: Mapping[str, Sequence[str]] | None = None
    of_phones: bool = False


class Corpus(NamedTuple):
    """Labelled recordings for training and testing.

    Attributes:
        name: Its name in reports and messages.
        train, test: The utterances of the predefined split. ``test`` may be empty.
        language: The lexicon, language model and phone set.
        same_speakers: The test set shares speakers with training by design, so do not warn.
    """

    name: str
    train: list[Utterance]
    test: list[Utterance]
    language: Language = Language()
    same_speakers: bool = False


def are_sentences(utterances: Sequence[Utterance]) -> bool:
    """Whether most distinct labels have several words, and are rare or long."""
    counts = Counter(utterance.label or "" for utterance in utterances)
    sentences = sum(len(x.split()) > (1 if n <= 2 else 4) for x, n in counts.items())
    return 2 * sentences > len(counts)


def _is_word_character(character: str) -> bool:
    """Many scripts need combining marks, and some need joiners."""
    return unicodedata.category(character)[0] in "LMN" or character in "-_.\u200c\u200d"


def _distinct_stems(paths: Collection[Path]) -> dict[Path, str]:
    """Each file's stem, prefixed with enough of its folders to tell apart files of equal stem."""
    groups, stems = defaultdict(list), dict[Path, str]()
    for path in paths:
        groups[path.stem].append(path)
    for stem, own in groups.items():
        folders = {path.parent.parts for path in own}
        depths = (n for n in itertools.count(1) if len({x[-n:] for x in folders}) == len(folders))
        depth = next(depths)
        stems |= {x: "_".join([*x.parent.parts[-depth:], stem]) if own[1:] else stem for x in own}
    return stems


def unique_ids(utterances: Sequence[Utterance]) -> list[str]:
    """A unique id per utterance that is safe as a file name: its name, or its file's stem."""
    ids, taken, counts = [], set(), Counter(utterance.path for utterance in utterances)
    stems, repeats = _distinct_stems(counts), Counter[str]()
    for utterance in utterances:
        path, name = utterance.path, utterance.name or ""
        distinct = counts[path] == 1 or stems[path] != path.stem
        plain = stems[path] if distinct else f"{path.parent.name}_{path.stem}"
        text = name if name and not name.endswith(path.name) else plain
        letters = (x if _is_word_character(x) else "_" for x in unicodedata.normalize("NFC", text))
        base = wanted = "".join(letters)[-100:].encode()[-200:].decode(errors="ignore")
        while wanted.casefold() in taken:
            repeats[base.casefold()] += 1
            wanted = f"{base}_{1 + repeats[base.casefold()]}"
        taken.add(wanted.casefold())
        ids.append(wanted)
    return ids
