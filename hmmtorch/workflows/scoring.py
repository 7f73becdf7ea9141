"""Recognising recordings with a trained model."""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from hmmtorch.atomic import write_atomically
from hmmtorch.data import FeatureCache, FeatureSet, Utterance
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.distributed import Team
from hmmtorch.errors import InputError, check_flag
from hmmtorch.evaluation import ErrorRate, Prediction, write_predictions
from hmmtorch.evaluation.rejection import rejection_metrics
from hmmtorch.features import FrontEnd
from hmmtorch.models import Classifier
from hmmtorch.progress import track
from hmmtorch.training.adaptation import adapt as adapted_features
from hmmtorch.training.adaptation import gaussians_of

log = logging.getLogger(__name__)

_FAILURES_SHOWN = 5


def write_json(content: Any, path: Path) -> None:
    write_atomically(path, (json.dumps(content, indent=2) + "\n").encode())


class Results(NamedTuple):
    """A prediction for each recording, in the order given.

    Attributes:
        adapted: The results after adapting to each speaker, if that was asked for. They use
            several recordings of a speaker, so they are kept apart.
    """

    predictions: list[Prediction]
    adapted: "Results | None" = None

    @property
    def error_rate(self) -> ErrorRate | None:
        """None if no recording has a label."""
        rate = ErrorRate.of(self.predictions)
        return rate if rate.total else None

    @property
    def statuses(self) -> dict[str, int]:
        return dict(Counter(row.status for row in self.predictions))

    @property
    def metrics(self) -> dict[str, Any]:
        """What metrics.json holds."""
        rate = self.error_rate
        metrics = {**(rate.as_json() if rate else {}), "statuses": self.statuses}
        if rate and any(row.support is not None for row in self.predictions):
            metrics["rejection"] = rejection_metrics(self.predictions)
        return metrics | ({"adapted": self.adapted.metrics} if self.adapted else {})

    def write(self, folder: Path) -> None:
        """Write predictions.csv and metrics.json. If there is nothing for one, an older run's is
        removed, so that it cannot be taken for this run's."""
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
    if not isinstance(model, Classifier) or model.front_end is None:
        raise InputError(
            "This model has no front end, so it cannot read audio. Use a checkpoint from "
            "`hmmtorch train`, or build the Recognizer with front_end=."
        )
    return model.front_end


def features_to_score(cache: FeatureCache, utterances: Sequence[Utterance]) -> FeatureSet:
    """Features to be scored. A bad file is reported and passed over."""
    paths = [utterance.path for utterance in utterances]
    features = cache.features(paths, skip_unusable=True, team=Team.current())
    for failure in list(features.failures.values())[:_FAILURES_SHOWN]:
        log.warning("%s", failure)
    return features


def _rows(decisions: Iterable[Tensor]) -> list[tuple[Any, ...]]:
    return list(zip(*(part.tolist() for part in decisions), strict=True))


def _decide(recognizer: Classifier, features: FeatureSet) -> list[tuple[Any, ...]]:
    team = Team.current()
    own = team.share(features)
    return team.rejoin(_rows(recognizer.decide(own) if own else ()))


def check_adaptable(recognizer: Classifier, utterances: Sequence[Utterance]) -> None:
    gaussians_of(recognizer)
    if unnamed := [u for u in utterances if u.speaker is None]:
        raise InputError(
            f"adapt needs every recording's speaker, and {unnamed[0].path} has none. Use a "
            "manifest with a speaker column."
        )


def _decide_adapted(
    recognizer: Any, features: FeatureSet, utterances: Sequence[Utterance]
) -> list[tuple[Any, ...]]:
    """The recordings' labels play no part."""
    check_adaptable(recognizer, utterances)
    speakers, team = defaultdict(list), Team.current()
    for index, utterance in enumerate(utterances):
        speakers[utterance.speaker].append(index)
    groups = list(speakers.values())
    own = track(team.share(groups), "Adapting to speakers", show=True)
    found = team.rejoin(
        [_rows(recognizer.decide(adapted_features(recognizer, features.subset(x)))) for x in own]
    )
    rows = dict(zip(chain(*groups), chain(*found), strict=True))
    return [rows[index] for index in range(len(rows))]


def predict(
    recognizer: Classifier,
    features: FeatureSet,
    utterances: Sequence[Utterance],
    *,
    adapt_to_speakers: bool = False,
) -> list[Prediction]:
    """A row for each of ``utterances``, given their :func:`features_to_score`."""
    labels = [str(label) for label in recognizer.labels]
    usable = [u for index, u in enumerate(utterances) if index not in features.failures]
    found = (
        _decide_adapted(recognizer, features, usable)
        if adapt_to_speakers
        else _decide(recognizer, features)
    )
    scored = zip(features.lengths, found, strict=True)

    def row(index: int, utterance: Utterance) -> Prediction:
        path, label = utterance.name or str(utterance.path), utterance.label
        if failure := features.failures.get(index):
            return Prediction(path, None, None, failure.status, label)
        length, (word, confidence, support, rejected) = next(scored)
        if not confidence > 0:
            status = "too_long" if length > recognizer.max_frames else "too_short"
            return Prediction(path, None, None, status, label)
        status = "ok" if label is None or label in labels else "unknown_label"
        support = support if recognizer.rejector else None
        return Prediction(
            path, labels[word], confidence, "rejected" if rejected else status, label, support
        )

    return [row(index, utterance) for index, utterance in enumerate(utterances)]


def score(
    recognizer: Classifier,
    utterances: Sequence[Utterance],
    *,
    output: PathLike | None = None,
    cache: PathLike | None = None,
    adapt: bool = False,
) -> Results:
    """Recognise recordings, on the recognizer's device.

    Args:
        output: A folder for predictions.csv and, if there are labels, metrics.json.
        cache: The feature cache's folder.
        adapt: Also recognise each speaker's recordings after adapting to all of them.
    """
    if output is not None and (user_path(output) / "model.safetensors").exists():
        raise InputError(
            f"{output} holds a training run, whose results would be lost. Use another."
        )
    store = FeatureCache(front_end_of(recognizer), cache, device=recognizer.device)
    data = recognizer, features_to_score(store, utterances), utterances
    adapted = (
        Results(predict(*data, adapt_to_speakers=True)) if check_flag("adapt", adapt) else None
    )
    results = Results(predict(*data), adapted)
    if output is not None and Team.current().leads:
        results.write(user_path(output))
    return results
