"""What a corpus is made of."""

from pathlib import Path
from typing import NamedTuple


class Utterance(NamedTuple):
    """One recording.

    Attributes:
        path: Where the audio is.
        name: The path as the user wrote it, if that differs. Results show this.
        segments: When each of the word's segments starts, in seconds, if someone has marked them.
    """

    path: Path
    label: str | None = None
    speaker: str | None = None
    name: str | None = None
    segments: tuple[float, ...] | None = None


class Corpus(NamedTuple):
    """Labelled recordings, and those of them that the corpus sets aside for testing, if any."""

    name: str
    train: list[Utterance]
    test: list[Utterance]
