"""Testing many systems on one fold, without computing or training anything twice."""

import copy
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from hmmtorch.component import describe
from hmmtorch.data import FeatureCache, FeatureSet, Fold, Utterance
from hmmtorch.data.locations import PathLike
from hmmtorch.data.splits import hold_out
from hmmtorch.distributed import ProcessGroup
from hmmtorch.evaluation import ErrorRate, Prediction
from hmmtorch.features import FrontEnd
from hmmtorch.models import Decoder, Recognizer
from hmmtorch.training import Recipe
from hmmtorch.training.trainer import trainer_for
from hmmtorch.workflows.builders.words import Builder
from hmmtorch.workflows.scoring import features_to_score, predict
from hmmtorch.workflows.segmenting import label_segments
from hmmtorch.workflows.training import train_on

_HELD_OUT = 0.25


class Setup(NamedTuple):
    """A model and a recipe for ``reproduce`` to train and test, as a candidate in a ``Row``.

    Attributes:
        model: Builds the untrained model.
        recipe: The training stages and their settings.
        segmented: Initialise the states from the recordings' segments. If the corpus has none,
            model-labelled segments are made.
    """

    model: Builder
    recipe: Recipe
    segmented: bool = False


class Trials:
    """Trains and tests setups on a fold.

    Attributes:
        model_labelled: The recordings that were given segments here, since the fold had none.
    """

    def __init__(self, fold: Fold, device: torch.device, seed: int, cache: PathLike | None) -> None:
        self._fold, self._device, self._seed, self._cache = fold, device, seed, cache
        self._held = sorted(hold_out(fold.train, _HELD_OUT, seed))
        self._not_held = sorted(set(range(len(fold.train))) - set(self._held))
        self._sets: dict[str, tuple[FeatureSet, FeatureSet]] = {}
        self._models: dict[Any, Decoder] = {}
        self._segmented = fold.train if any(u.segments for u in fold.train) else None
        self.model_labelled: list[Utterance] = []

    def test(self, setup: Setup) -> list[Prediction]:
        model = self._trained(setup, list(range(len(self._fold.train))))
        return predict(model, self._features(setup.model.front_end)[1], self._fold.test)

    def choose(self, setups: Mapping[str, Setup]) -> str:
        """The setup with the fewest errors on speakers held out of the training data."""
        held = [self._fold.train[index] for index in self._held]

        def errors(name: str) -> int:
            features = self._features(setups[name].model.front_end)[0].subset(self._held)
            model = self._trained(setups[name], self._not_held)
            return ErrorRate.of(predict(model, features, held)).errors

        return min(setups, key=errors) if len(setups) > 1 and held else next(iter(setups))

    def _features(self, front_end: FrontEnd) -> tuple[FeatureSet, FeatureSet]:
        store = FeatureCache(front_end, self._cache, device=self._device)
        if store.folder.name not in self._sets:
            sources = [u.source for u in self._fold.train]
            train = store.features(sources, process_group=ProcessGroup.current())
            self._sets[store.folder.name] = train, features_to_score(store, self._fold.test)
        return self._sets[store.folder.name]

    def _utterances(self, setup: Setup) -> list[Utterance]:
        train, front_end = self._fold.train, setup.model.front_end
        if not setup.segmented:
            return [utterance._replace(segments=None) for utterance in train]
        if self._segmented is None:
            features = self._features(front_end)[0].subset(self._not_held)
            utterances = [train[index] for index in self._not_held]
            labelled = label_segments(front_end, features, utterances, self._device)
            found = dict(zip(self._not_held, labelled, strict=True))
            self._segmented = [found.get(index, utterance) for index, utterance in enumerate(train)]
            self.model_labelled = [u for u in self._segmented if u.segments]
        return self._segmented

    def _trained(self, setup: Setup, part: list[int]) -> Decoder:
        """Setups that differ only in how they score share their trained models."""
        everything = self._utterances(setup)
        utterances = [everything[index] for index in part]
        features = self._features(setup.model.front_end)[0].subset(part)
        requested: Any = setup.model.build(utterances).to(self._device)
        base = copy.deepcopy(requested)
        if shareable := isinstance(base, Recognizer) and not setup.recipe.discriminative:
            base.scoring = "forward"
            base.set_durations(None)
            base.set_rejector(None)
        buffers = base.named_buffers()
        fixed = [x.tolist() for name, x in buffers if x.dtype == torch.bool or name == "log_prior"]
        key = json.dumps([describe(base), fixed]), setup.recipe, setup.segmented, len(part)
        if key not in self._models:
            trained = train_on(base, features, utterances, {"": setup.recipe}, self._seed)
            self._models[key] = trained[""].model
        model: Any = copy.deepcopy(self._models[key])
        if shareable and describe(model) != describe(requested):
            model.scoring = requested.scoring
            model.set_durations(requested.durations)
            model.set_rejector(requested.rejector)
            labels = [utterance.label for utterance in utterances]
            batches = model.batches(features, labels, process_group=ProcessGroup.current())
            trainer_for(model, progress=True).finish(batches)
        return model
