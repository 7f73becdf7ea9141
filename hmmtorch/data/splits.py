"""Dividing a corpus into training and test data."""

import logging
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmmtorch.data.utterance import Corpus, Language, Utterance, are_sentences
from hmmtorch.errors import InputError, check_choice, check_count, check_number

log = logging.getLogger(__name__)

_ENOUGH_SPEAKERS = 4  # A subset takes whole speakers if the median label has this many.
_ROUNDING = 0.35  # The relative error allowed in a subset's size, so as to take whole speakers.


class Fold(NamedTuple):
    """One split of a corpus into training and test utterances.

    Attributes:
        train, test: The utterances of each set.
        name: Identifies the fold, if there are several.
        positions: The corpus index of each test utterance, to pool results in corpus order.
        language: The corpus's lexicon, language model and phone set.
        validation: Whether ``test`` is held-out training data rather than the real test set.
    """

    train: list[Utterance]
    test: list[Utterance]
    name: str = ""
    positions: Sequence[int] = ()
    language: Language = Language()
    validation: bool = False


def _strata(utterances: Sequence[Utterance]) -> list[str | None]:
    """The class to stratify each utterance by: its label, or one class for all sentences."""
    return [None] * len(utterances) if are_sentences(utterances) else [u.label for u in utterances]


def _stratified_sample(utterances: Sequence[Utterance], fraction: float, seed: int) -> set[int]:
    """Indices of a stratified sample. At least one utterance of each label is left out of it."""
    rng = np.random.default_rng(seed)
    groups = defaultdict(list)
    for index, label in enumerate(_strata(utterances)):
        groups[label].append(index)
    chosen: set[int] = set()
    for indices in groups.values():
        count = min(len(indices) - 1, max(1, round(fraction * len(indices))))
        chosen.update(rng.permutation(indices)[:count].tolist())
    return chosen


def hold_out(utterances: Sequence[Utterance], fraction: float, seed: int) -> set[int]:
    """The indices of about ``fraction`` of the utterances, for validation.

    Whole speakers are held out if there are at least three and every label keeps most of its data.
    Otherwise the sample is stratified by label.
    """
    if not fraction:
        return set()
    speakers = sorted({u.speaker for u in utterances if u.speaker is not None})
    if len(speakers) >= 3:
        count = min(len(speakers) - 1, max(1, round(fraction * len(speakers))))
        held = set(np.random.default_rng(seed).permutation(speakers)[:count].tolist())
        chosen = {index for index, u in enumerate(utterances) if u.speaker in held}
        strata = _strata(utterances)
        totals, held_counts = Counter(strata), Counter(strata[index] for index in chosen)
        if all(held_counts[label] <= (1 + fraction) / 2 * total for label, total in totals.items()):
            return chosen
    return _stratified_sample(utterances, fraction, seed)


def _partition(utterances: list[Utterance], test: set[int], name: str = "") -> Fold:
    train = [u for index, u in enumerate(utterances) if index not in test]
    return Fold(train, [utterances[index] for index in sorted(test)], name, sorted(test))


def _speaker_folds(utterances: list[Utterance], n_folds: int | None) -> list[Fold]:
    if unnamed := [u for u in utterances if u.speaker is None]:
        raise InputError(
            f"A split by speaker needs every recording's speaker, and {unnamed[0].path} has none. "
            "Add a speaker column to the manifest, or for a folder set data.speaker_pattern. "
            r"For yes/anna_3.wav, that is '/(\w+)_\d'."
        )
    speakers = sorted({str(u.speaker) for u in utterances})
    n_folds = n_folds or len(speakers)
    if len(speakers) < max(2, n_folds):
        raise InputError(
            f"A split by speaker needs at least {max(2, n_folds)} speakers, but the corpus has "
            f"{len(speakers)}. Lower n_folds, or use data.split=random."
        )
    groups = [speakers[first::n_folds] for first in range(n_folds)]
    tests = [{i for i, u in enumerate(utterances) if u.speaker in group} for group in groups]
    names = map(", ".join, groups)
    return [_partition(utterances, test, name) for test, name in zip(tests, names, strict=True)]


def validation_fold(folds: Sequence[Fold], fraction: float = 0.25, *, seed: int = 0) -> Fold:
    """Split a validation fold off the training data, for tuning. The test set is not used.

    Args:
        folds: The result of ``split_corpus``, which must be a single fold.
        fraction: The fraction to hold out, at most 0.5, as whole speakers if possible.
        seed: Seeds the choice of held-out data.
    """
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


def _interleaved(keys: Sequence[Any], rng: np.random.Generator) -> NDArray[np.float64]:
    """A random rank from 0 to 1 for each of ``keys``. The ranks of equal keys are evenly spread."""
    groups, ranks = defaultdict(list), np.empty(len(keys))
    for index, key in enumerate(keys):
        groups[key].append(index)
    for indices in groups.values():
        ranks[indices] = (rng.permutation(len(indices)) + rng.random()) / len(indices)
    return ranks


def training_subset(fold: Fold, fraction: float, seed: int) -> Fold:
    """The fold with about ``fraction`` of its training recordings, and at least one of each label.

    Recordings are taken in an order that depends only on ``seed``, so the subsets are nested.
    """
    if fraction == 1:
        return fold
    rng, labels = np.random.default_rng([seed, 1]), _strata(fold.train)
    speakers = [u.speaker for u in fold.train]
    ranks = _interleaved([*zip(labels, speakers, strict=True)], rng)
    order, size = ranks.argsort(), fraction * len(fold.train)
    n_speakers = Counter(label for label, _ in {*zip(labels, speakers, strict=True)})
    if None not in speakers and statistics.median(n_speakers.values()) >= _ENOUGH_SPEAKERS:
        names, numbers = np.unique(np.array(speakers), return_inverse=True)
        places = rng.permutation(len(names))[numbers]
        order, ends = np.lexsort((ranks, places)), np.bincount(places).cumsum()
        whole = ends[np.abs(ends - size).argmin()]
        size = whole if abs(whole - size) <= _ROUNDING * size else size
    firsts = {labels[index]: index for index in order[::-1].tolist()}
    kept = [fold.train[x] for x in sorted({*order[: round(size)].tolist(), *firsts.values()})]
    log.info("train_fraction=%g keeps %d of %d recordings.", fraction, len(kept), len(fold.train))
    return fold._replace(train=kept)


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
    train_fraction: float = 1.0,
    seed: int = 0,
) -> list[Fold]:
    """Split a corpus into training and test data: one fold, or several for cross-validation.

    Args:
        corpus: From a reader such as ``read_folder``.
        split: ``"given"`` is the corpus's predefined split, even if it has no test set.
            ``"random"`` (stratified by label) and ``"speaker"`` (cross-validation) pool all the
            recordings first. ``"auto"`` is ``"given"`` if there is a test set, else ``"random"``.
        test_fraction: The fraction of each label that a random split tests on.
        n_folds: The number of folds in a split by speaker. By default, one per speaker.
        train_fraction: Train on this much of the training data, by whole speakers if there are
            enough. Smaller subsets are nested in larger ones, and each has every label.
        seed: Seeds the random split, and the subset that ``train_fraction`` keeps.

    Example:
        >>> import hmmtorch as ht
        >>> corpus = ht.data.synthetic_digits("digits", train_speakers=2, test_speakers=1, takes=1)
        >>> folds = ht.data.split_corpus(corpus, "speaker")
        >>> [(fold.name, len(fold.train), len(fold.test)) for fold in folds]
        [('speaker00', 20, 10), ('speaker01', 20, 10), ('speaker02', 20, 10)]
    """
    check_split(split, test_fraction, n_folds)
    check_number("train_fraction", train_fraction, positive=True, maximum=1)
    pooled = corpus.train + corpus.test
    if split == "speaker":
        folds = _speaker_folds(pooled, n_folds)
    elif split == "random" or (split == "auto" and not corpus.test):
        test = _stratified_sample(pooled, test_fraction, seed)
        log.info("Testing on %d recordings, drawn at random and stratified by label.", len(test))
        folds = [_partition(pooled, test)]
    elif not corpus.train:
        raise InputError(f"{corpus.name} has no training recordings.")
    else:
        folds = [Fold(corpus.train, corpus.test)]
        train_speakers = {str(u.speaker) for u in corpus.train if u.speaker}
        shared = train_speakers & {u.speaker for u in corpus.test}
        if shared and not corpus.same_speakers:
            text = "%d test speakers, such as %s, are also in training, so results are optimistic."
            log.warning(text, len(shared), min(shared))
    subsets = (training_subset(fold, train_fraction, seed) for fold in folds)
    return [fold._replace(language=corpus.language) for fold in subsets]
