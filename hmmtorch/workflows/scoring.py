"""Recognising recordings with a trained model."""

import functools
import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from hmmtorch.data import FeatureCache, FeatureSet, Utterance
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.noise import Noise, check_noise
from hmmtorch.data.utterance import unique_ids
from hmmtorch.decoding import EditRules, Lexicon
from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import InputError, check_flag
from hmmtorch.evaluation import Prediction
from hmmtorch.evaluation.alignments import write_ctm
from hmmtorch.features import FrontEnd
from hmmtorch.models import Decoder
from hmmtorch.models.base import Recognition
from hmmtorch.progress import track
from hmmtorch.training.adaptation import adapt as adapted_features, adaptable_mixture
from hmmtorch.workflows.lexicons import report_garbage_words, with_lexicon
from hmmtorch.workflows.rescoring import Values, decoding
from hmmtorch.workflows.results import MODEL, Results, earlier_systems, set_aside_earlier
from hmmtorch.workflows.segmenting import in_seconds

log = logging.getLogger(__name__)

_FAILURES_SHOWN = 5

Recognize = Callable[[Any], list[Recognition]]


def front_end_of(model: Any) -> FrontEnd:
    if not isinstance(model, Decoder) or model.front_end is None:
        raise InputError(
            "This model has no front end, so it cannot read audio. Use a checkpoint from "
            "`hmmtorch train`, or make the model with front_end=."
        )
    return model.front_end


def features_to_score(cache: FeatureCache, utterances: Sequence[Utterance]) -> FeatureSet:
    """Extract or load the utterances' features. An unusable file is logged and skipped."""
    paths = [utterance.source for utterance in utterances]
    features = cache.features(paths, skip_unusable=True, process_group=ProcessGroup.current())
    for failure in list(features.failures.values())[:_FAILURES_SHOWN]:
        log.warning("%s", failure)
    return features


def _recognize_all(
    model: Decoder, features: FeatureSet, utterances: Sequence[Utterance], recognize: Recognize
) -> list[Recognition]:
    process_group, speakers = ProcessGroup.current(), [u.speaker for u in utterances]
    shard = process_group.share(features and model.adapted_sequences(features, speakers))
    return process_group.all_gather(recognize(shard) if shard else [])


def check_adaptable(model: Decoder, utterances: Sequence[Utterance]) -> None:
    adaptable_mixture(model)
    if unnamed := [u for u in utterances if u.speaker is None]:
        raise InputError(
            f"adapt needs every recording's speaker, and {unnamed[0].path} has none. Use a "
            "manifest with a speaker column."
        )


def _recognize_adapted(
    model: Any, features: FeatureSet, utterances: Sequence[Utterance], recognize: Recognize
) -> list[Recognition]:
    """Recognise after unsupervised adaptation to each speaker."""
    check_adaptable(model, utterances)
    speakers, process_group = defaultdict(list), ProcessGroup.current()
    for index, utterance in enumerate(utterances):
        speakers[utterance.speaker].append(index)
    groups = list(speakers.values())
    shard = track(process_group.share(groups), "Adapting to speakers", show=True)
    found = [recognize(adapted_features(model, features.subset(x))) for x in shard]
    rows = dict(zip(chain(*groups), chain(*process_group.all_gather(found)), strict=True))
    return [rows[index] for index in range(len(rows))]


def _with_edits(row: Prediction, rules: EditRules | None) -> Prediction:
    if rules is None or row.label is None:
        return row
    texts = row.label, row.predicted or ""
    lenient = rules.edits(*texts, lenient=True) if rules.equivalents else None
    row = row._replace(edits=rules.count(pairs := rules.pairs(*texts)), lenient_edits=lenient)
    row.pairs = pairs
    return row


def _rescored(row: Prediction, n_weights: int, rules: EditRules | None) -> list[Prediction]:
    """The row under each of the weights that its lattice was rescored with."""

    @functools.cache
    def with_text(text: str | None) -> Prediction:
        other = row._replace(predicted=text, confidence=None)
        other.words = other.alternatives = None
        return other if text == row.predicted else _with_edits(other, rules)

    return [*map(with_text, row.alternatives.rescored if row.alternatives else [None] * n_weights)]


def predict(
    model: Decoder,
    features: FeatureSet,
    utterances: Sequence[Utterance],
    *,
    adapt_to_speakers: bool = False,
    recognize: Recognize | None = None,
) -> list[Prediction]:
    """A ``Prediction`` for each of ``utterances``, given their :func:`features_to_score`."""
    usable = [u for index, u in enumerate(utterances) if index not in features.failures]
    run = _recognize_adapted if adapt_to_speakers else _recognize_all
    found = run(model, features, usable, recognize or model.recognitions)
    scored, vocabulary = iter(found), {*map(str, getattr(model, "labels", ()))}

    def row(index: int, utterance: Utterance) -> Prediction:
        name = utterance.name or str(utterance.path)
        label = utterance.label and model.normalize_transcript(utterance.label)
        blank = Prediction(name, None, None, "ok", label, speaker=utterance.speaker)
        blank.columns = {**({"sex": utterance.sex} if utterance.sex else {}), **utterance.columns}
        if failure := features.failures.get(index):
            return blank._replace(status=failure.status)
        predicted, confidence, status, support, words, alternatives = next(scored)
        if status == "ok" and vocabulary and label is not None and label not in vocabulary:
            status = "unknown_label"
        result = blank._replace(
            predicted=predicted, confidence=confidence, status=status, support=support
        )
        if front_end_of(model).takes_audio:  # Precomputed features have no times.
            result.words = words and in_seconds(front_end_of(model), utterance, [words])[0]
        result.alternatives = alternatives
        return result

    return [_with_edits(row(*x), model.edit_rules) for x in enumerate(utterances)]


def _write(results: Results, model: Decoder, utterances: Sequence[Utterance], folder: Path) -> None:
    set_aside_earlier(folder)
    results.write(folder)
    results.write_report(folder, "the model")
    report_garbage_words(model, utterances, folder)
    rows = zip(unique_ids(utterances), results.predictions, strict=True)
    if timed := {key: row.words for key, row in rows if row.words}:
        write_ctm(timed, folder / "words.ctm")


def refuse_training_run(folder: Path) -> None:
    if any((folder / name / MODEL).exists() for name in ("", *earlier_systems(folder))):
        raise InputError(
            f"{folder} holds a training run, whose results would be lost. Set another output."
        )


def score(
    model: Decoder,
    utterances: Sequence[Utterance],
    *,
    output: PathLike | None = None,
    cache: PathLike | None = None,
    adapt: bool = False,
    noise: PathLike | None = None,
    snr: float | None = None,
    seed: int = 0,
    lm_weight: Values = None,
    insertion_penalty: Values = None,
    n_best: int | None = None,
    lexicon: Lexicon | PathLike | None = None,
) -> Results:
    """Recognise recordings, on the model's device. An unusable file gets an error status.

    Args:
        model: A trained model with a front end, from ``train`` or ``load``.
        utterances: The recordings, such as those from ``find_recordings``. Labels are optional.
        output: A folder for predictions.csv; metrics.json and report.html, if there are labels;
            and words.ctm, with each word's times and confidence, after a beam search.
        cache: The feature cache's folder.
        adapt: Also recognise each speaker's recordings after unsupervised adaptation to them.
        noise: Add ``"white"`` noise, the ``"babble"`` of six of the other recordings at once, or
            excerpts from a folder of audio.
        snr: The signal-to-noise ratio in dB. Silences do not count towards the speech's power.
        seed: Seeds the noise.
        lm_weight, insertion_penalty: Override the model's values. With lists, one search's lattices
            are rescored with every combination, and the results are in ``Results.rescored``.
        n_best: List this many sentences for each recording, in n_best.csv.
        lexicon: Pronunciations that add to the model's or replace them, or a file of them.

    Example:
        >>> import hmmtorch as ht, hmmtorch.features as ft, hmmtorch.workflows as wf
        >>> corpus = ht.data.synthetic_digits("data", train_speakers=2, test_speakers=1, takes=1)
        >>> front_end = ft.FrontEnd(ft.MFCC(), sample_rate=8000)
        >>> words = wf.WordModels(front_end, ht.GaussianMixture, n_states=3)
        >>> system = wf.train(ht.data.split_corpus(corpus), words, wf.Recipe(), cache="cache")
        >>> results = wf.score(system.trained.model, corpus.test, cache="cache")
        >>> results.predictions[0].label, results.statuses
        ('zero', {'ok': 10})
    """
    if output is not None:
        refuse_training_run(user_path(output))
    store = FeatureCache(front_end_of(model), cache, device=model.device)
    model = with_lexicon(model, lexicon, to_recognize=True)
    if check_noise(noise, snr):
        if not store.front_end.takes_audio:
            raise InputError(
                f"noise={noise} needs audio, but the model takes precomputed features."
            )
        store = store.perturbing(Noise(noise or "", snr or 0, seed, utterances))
    unlabelled = [u.source for u in utterances if u.label is None]
    if 0 < len(unlabelled) < len(utterances):
        message = "%d of %d rows, such as %s, have no label, and are left out of the error rate."
        log.warning(message, len(unlabelled), len(utterances), unlabelled[0])
    with decoding(model, lm_weight, insertion_penalty, n_best) as (recognize, grid):
        run = functools.partial(predict, model, features_to_score(store, utterances), utterances)
        adapted = Results(run(adapt_to_speakers=True)) if check_flag("adapt", adapt) else None
        results = Results(run(recognize=recognize), adapted)
    rows = [_rescored(row, len(grid), model.edit_rules) for row in results.predictions]
    results.rescored = {x: Results([own[n] for own in rows]) for n, x in enumerate(grid)}
    if output is not None and ProcessGroup.current().is_main:
        _write(results, model, utterances, user_path(output))
    return results
