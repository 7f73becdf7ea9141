"""Dividing a corpus into training and test data."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmmtorch.data.utterance import Corpus, Language, Utterance, are_sentences
from hmmtorch.errors import InputError, check_choice, check_count, check_number

log = logging.getLogger(__name__)


class Fold(NamedTuple):
    """Training and test data.

    Attributes:
        name: Tells a fold from the others, if there are several.
        positions: Where in the corpus each test recording was, to pool results in its order.
        validation: ``test`` was held out of the training data, and is not the corpus's test set.
    """

    train: list[Utterance]
    test: list[Utterance]
    name: str = ""
    positions: Sequence[int] = ()
    language: Language = Language()
    validation: bool = False


def _kinds(utterances: Sequence[Utterance]) -> list[str | None]:
    """What a split keeps some of on each side: the labels, unless they are sentences."""
    return [None] * len(utterances) if are_sentences(utterances) else [u.label for u in utterances]


def _by_label(utterances: Sequence[Utterance], fraction: float, seed: int) -> set[int]:
    """A share of each label's utterances. Every label keeps at least one."""
    rng = np.random.default_rng(seed)
    groups = defaultdict(list)
    for index, label in enumerate(_kinds(utterances)):
        groups[label].append(index)
    chosen: set[int] = set()
    for indices in groups.values():
        count = min(len(indices) - 1, max(1, round(fraction * len(indices))))
        chosen.update(rng.permutation(indices)[:count].tolist())
    return chosen


def hold_out(utterances: Sequence[Utterance], fraction: float, seed: int) -> set[int]:
    """The positions of about ``fraction`` of the utterances, to check a model on.

    They are whole speakers if there are at least three and every label keeps most of its data.
    Otherwise they are a share of each label.
    """
    if not fraction:
        return set()
    speakers = sorted({u.speaker for u in utterances if u.speaker is not None})
    if len(speakers) >= 3:
        count = min(len(speakers) - 1, max(1, round(fraction * len(speakers))))
        held = set(np.random.default_rng(seed).permutation(speakers)[:count].tolist())
        chosen = {index for index, u in enumerate(utterances) if u.speaker in held}
        kinds = _kinds(utterances)
        totals, lost = Counter(kinds), Counter(kinds[index] for index in chosen)
        if all(lost[label] <= (1 + fraction) / 2 * total for label, total in totals.items()):
            return chosen
    return _by_label(utterances, fraction, seed)


def _partition(utterances: list[Utterance], test: set[int], name: str = "") -> Fold:
    train = [u for index, u in enumerate(utterances) if index not in test]
    return Fold(train, [utterances[index] for index in sorted(test)], name, sorted(test))


def _speaker_folds(utterances: list[Utterance], n_folds: int | None) -> list[Fold]:
    if unnamed := [u for u in utterances if u.speaker is None]:
        raise InputError(
            f"A split by speaker needs every recording's speaker, and {unnamed[0].path} has none. "
            "Add a speaker column to the manifest, or set data.speaker_pattern for a folder."
        )
    speakers = sorted({str(u.speaker) for u in utterances})
    n_folds = n_folds or len(speakers)
    if len(speakers) < max(2, n_folds):
        raise InputError(
            f"This split needs {max(2, n_folds)} speakers, but there are {len(speakers)}."
        )
    groups = [speakers[first::n_folds] for first in range(n_folds)]
    tests = [{i for i, u in enumerate(utterances) if u.speaker in group} for group in groups]
    return [
        _partition(utterances, test, ", ".join(group))
        for group, test in zip(groups, tests, strict=True)
    ]


def validation_fold(folds: Sequence[Fold], fraction: float = 0.25, *, seed: int = 0) -> Fold:
    """A fold for choosing settings. It tests on held-out training speakers, and has none of the
    test recordings."""
    if len(folds) > 1:
        raise InputError(
            "Validation needs a test set that stays untouched, and a split by speaker tests on "
            "everything. Use data.split=given or data.split=random."
        )
    check_number("validation_fraction", fraction, positive=True, maximum=0.5)
    if not (held := hold_out(folds[0].train, fraction, seed)):
        raise InputError("There are too few training recordings to hold any out for validation.")
    log.info("Validating on %d training recordings. The test set is not scored.", len(held))
    return _partition(folds[0].train, held)._replace(language=folds[0].language, validation=True)


def check_split(split: str, test_fraction: float, n_folds: int | None) -> None:
    check_choice("split", split, ("auto", "given", "random", "speaker"))
    check_number("test_fraction", test_fraction, positive=True, maximum=1)
    if n_folds is not None:
        check_count("n_folds", n_folds, minimum=2)


def split_corpus(
    corpus: Corpus,
    split: str = "auto",
    *,
    test_fraction: float = 0.2,
    n_folds: int | None = None,
    seed: int = 0,
) -> list[Fold]:
    """The folds to train and test on.

    Args:
        split: ``"given"`` is the corpus's own, with no test set if it has none. ``"random"`` and
            ``"speaker"`` pool all the recordings first. ``"auto"`` is the given split if there
            is a test set, and a random one if not.
        test_fraction: The share of each label that a random split tests on.
        n_folds: How many groups of speakers take turns as the test set. By default, one speaker
            is left out at a time.
    """
    check_split(split, test_fraction, n_folds)
    pooled = corpus.train + corpus.test
    if split == "speaker":
        folds = _speaker_folds(pooled, n_folds)
    elif split == "random" or (split == "auto" and not corpus.test):
        test = _by_label(pooled, test_fraction, seed)
        log.info("Testing on %d recordings, drawn at random from each label's.", len(test))
        folds = [_partition(pooled, test)]
    elif not corpus.train:
        raise InputError(f"{corpus.name} has no training recordings.")
    else:
        folds = [Fold(corpus.train, corpus.test)]
        both = {str(u.speaker) for u in corpus.train if u.speaker} & {
            u.speaker for u in corpus.test
        }
        if both and not corpus.same_speakers:
            message = (
                "%d test speakers, such as %s, are also in training, which flatters the model."
            )
            log.warning(message, len(both), min(both))
    return [fold._replace(language=corpus.language) for fold in folds]
