"""Recognising recordings with a trained model."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from hmmtorch.atomic import write_json
from hmmtorch.data import FeatureCache, FeatureSet, Utterance
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import unique_ids
from hmmtorch.decoding import EditRules
from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import InputError, check_flag
from hmmtorch.evaluation import ErrorRate, Prediction, write_predictions
from hmmtorch.evaluation.alignments import write_ctm
from hmmtorch.evaluation.predictions import write_rows
from hmmtorch.evaluation.rejection import rejection_metrics
from hmmtorch.features import FrontEnd
from hmmtorch.models import Decoder
from hmmtorch.models.base import Recognition
from hmmtorch.progress import track
from hmmtorch.training.adaptation import adapt as adapted_features, adaptable_mixture
from hmmtorch.workflows.segmenting import in_seconds

log = logging.getLogger(__name__)

_FAILURES_SHOWN = 5
_UNKNOWN_WORDS = "unknown_words.csv"


class Results(NamedTuple):
    """A prediction for each recording, in the order given.

    Attributes:
        adapted: The results after adapting to each speaker, if that was asked for. They use
            several recordings of a speaker, so they are kept apart.
        validation: The recordings were held out of the training data, and are not the test set.
    """

    predictions: list[Prediction]
    adapted: "Results | None" = None
    validation: bool = False

    @property
    def error_rate(self) -> ErrorRate | None:
        """None if no recording has a label."""
        rate = ErrorRate.of(self.predictions)
        return rate if rate.total else None

    @property
    def validation_error(self) -> float | None:
        """The error rate to tune settings on. It is None for a test set."""
        return self.error_rate.rate if self.validation and self.error_rate else None

    @property
    def statuses(self) -> dict[str, int]:
        return dict(Counter(row.status for row in self.predictions))

    @property
    def metrics(self) -> dict[str, Any]:
        """The contents of metrics.json."""
        rate = self.error_rate
        metrics = {**(rate.as_json() if rate else {}), "statuses": self.statuses}
        if rate and any(row.lenient_edits for row in self.predictions):
            lenient = [row._replace(edits=row.lenient_edits) for row in self.predictions]
            metrics["with_equivalents"] = ErrorRate.of(lenient).as_json()
        if rate and any(row.support is not None for row in self.predictions):
            metrics["rejection"] = rejection_metrics(self.predictions)
        if self.validation:
            metrics["validation"] = True
        return metrics | ({"adapted": self.adapted.metrics} if self.adapted else {})

    def write(self, folder: Path) -> None:
        """Write predictions.csv and metrics.json, and remove stale ones from an earlier run."""
        if self.predictions:
            write_predictions(self.predictions, folder / "predictions.csv")
        else:
            (folder / "predictions.csv").unlink(missing_ok=True)
        if self.adapted and self.predictions:
            write_predictions(self.adapted.predictions, folder / "predictions_adapted.csv")
        else:
            (folder / "predictions_adapted.csv").unlink(missing_ok=True)
        if self.error_rate:
            write_json(self.metrics, folder / "metrics.json")
        else:
            (folder / "metrics.json").unlink(missing_ok=True)


def front_end_of(model: Any) -> FrontEnd:
    if not isinstance(model, Decoder) or model.front_end is None:
        raise InputError(
            "This model has no front end, so it cannot read audio. Use a checkpoint from "
            "`hmmtorch train`, or make the model with front_end=."
        )
    return model.front_end


def features_to_score(cache: FeatureCache, utterances: Sequence[Utterance]) -> FeatureSet:
    """Features to be scored. A bad file is logged and skipped."""
    paths = [utterance.source for utterance in utterances]
    features = cache.features(paths, skip_unusable=True, team=ProcessGroup.current())
    for failure in list(features.failures.values())[:_FAILURES_SHOWN]:
        log.warning("%s", failure)
    return features


def report_unknown_words(
    model: Decoder, utterances: Sequence[Utterance], folder: Path | None
) -> None:
    """Warn of the labels' words that the garbage model stands for, and list them in ``folder``."""
    found = [(x, u) for u in utterances for x in model.garbage_words(u.label or "")]
    counts, examples = Counter(x for x, _ in found), dict(reversed(found))
    if not ProcessGroup.current().is_main:
        return
    if folder:
        (folder / _UNKNOWN_WORDS).unlink(missing_ok=True)
    if folder and found:
        rows = [(x, str(n), str(examples[x].source)) for x, n in counts.most_common()]
        write_rows([("word", "count", "example"), *rows], folder / _UNKNOWN_WORDS)
    if found:
        message = "The lexicon lacks %d words of the transcripts, such as %r.%s"
        listed = f" They are listed in {folder / _UNKNOWN_WORDS}." if folder else ""
        log.warning(message, len(counts), counts.most_common(1)[0][0], listed)


def _recognize_all(
    model: Decoder, features: FeatureSet, utterances: Sequence[Utterance]
) -> list[Recognition]:
    team, speakers = ProcessGroup.current(), [utterance.speaker for utterance in utterances]
    shard = team.share(features and model.adapted_sequences(features, speakers))
    return team.all_gather(model.recognitions(shard) if shard else [])


def check_adaptable(model: Decoder, utterances: Sequence[Utterance]) -> None:
    adaptable_mixture(model)
    if unnamed := [u for u in utterances if u.speaker is None]:
        raise InputError(
            f"adapt needs every recording's speaker, and {unnamed[0].path} has none. Use a "
            "manifest with a speaker column."
        )


def _recognize_adapted(
    model: Any, features: FeatureSet, utterances: Sequence[Utterance]
) -> list[Recognition]:
    """Recognise after unsupervised adaptation to each speaker."""
    check_adaptable(model, utterances)
    speakers, team = defaultdict(list), ProcessGroup.current()
    for index, utterance in enumerate(utterances):
        speakers[utterance.speaker].append(index)
    groups = list(speakers.values())
    shard = track(team.share(groups), "Adapting to speakers", show=True)
    found = team.all_gather(
        [model.recognitions(adapted_features(model, features.subset(x))) for x in shard]
    )
    rows = dict(zip(chain(*groups), chain(*found), strict=True))
    return [rows[index] for index in range(len(rows))]


def _with_edits(row: Prediction, edit_rules: EditRules) -> Prediction:
    texts = row.label or "", row.predicted or ""
    lenient = edit_rules.edits(*texts, lenient=True) if edit_rules.equivalents else None
    return row._replace(edits=edit_rules.edits(*texts), lenient_edits=lenient)


def predict(
    model: Decoder,
    features: FeatureSet,
    utterances: Sequence[Utterance],
    *,
    adapt_to_speakers: bool = False,
) -> list[Prediction]:
    """A row for each of ``utterances``, given their :func:`features_to_score`."""
    usable = [u for index, u in enumerate(utterances) if index not in features.failures]
    found = (_recognize_adapted if adapt_to_speakers else _recognize_all)(model, features, usable)
    scored, vocabulary = iter(found), {*map(str, getattr(model, "labels", ()))}

    def row(index: int, utterance: Utterance) -> Prediction:
        name = utterance.name or str(utterance.path)
        label = utterance.label and model.normalize_transcript(utterance.label)
        blank = Prediction(name, None, None, "ok", label, speaker=utterance.speaker)
        if failure := features.failures.get(index):
            return blank._replace(status=failure.status)
        predicted, confidence, status, support, words = next(scored)
        if status == "ok" and vocabulary and label is not None and label not in vocabulary:
            status = "unknown_label"
        result = Prediction(
            name, predicted, confidence, status, label, support, speaker=utterance.speaker
        )
        if front_end_of(model).takes_audio:  # Precomputed features have no times.
            result.words = words and in_seconds(front_end_of(model), utterance, [words])[0]
        return result

    rows = [row(index, utterance) for index, utterance in enumerate(utterances)]
    if model.edit_rules is None:
        return rows
    return [x if x.label is None else _with_edits(x, model.edit_rules) for x in rows]


def score(
    model: Decoder,
    utterances: Sequence[Utterance],
    *,
    output: PathLike | None = None,
    cache: PathLike | None = None,
    adapt: bool = False,
) -> Results:
    """Recognise recordings, on the model's device. An unusable file gets an error status.

    Args:
        model: A trained model with a front end, from ``train`` or ``load``.
        utterances: The recordings, such as those from ``find_recordings``. Labels are optional.
        output: A folder for predictions.csv; metrics.json, if there are labels; and words.ctm,
            with each word's times and confidence, after a beam search.
        cache: The feature cache's folder.
        adapt: Also recognise each speaker's recordings after unsupervised adaptation to them.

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
    if output is not None and (user_path(output) / "model.safetensors").exists():
        raise InputError(
            f"{output} holds a training run, whose results would be lost. Set another output."
        )
    store = FeatureCache(front_end_of(model), cache, device=model.device)
    data = model, features_to_score(store, utterances), utterances
    adapted = (
        Results(predict(*data, adapt_to_speakers=True)) if check_flag("adapt", adapt) else None
    )
    results = Results(predict(*data), adapted)
    if output is not None and ProcessGroup.current().is_main:
        results.write(folder := user_path(output))
        report_unknown_words(model, utterances, folder)
        rows = zip(unique_ids(utterances), results.predictions, strict=True)
        (folder / "words.ctm").unlink(missing_ok=True)
        if timed := {key: row.words for key, row in rows if row.words}:
            write_ctm(timed, folder / "words.ctm")
    return results
