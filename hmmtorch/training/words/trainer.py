"""The trainers of isolated-word recognizers."""

import copy
from typing import ClassVar, TypeVar

import torch

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.devices import to_device
from hmmtorch.emissions import Statistics
from hmmtorch.errors import InputError
from hmmtorch.models import Classifier, DurationScore, Recognizer
from hmmtorch.training.ml.segmental import InitializationSteps
from hmmtorch.training.ml.trainers import HMMTrainer
from hmmtorch.training.passes import gather
from hmmtorch.training.trainer import Trainer
from hmmtorch.training.words import clusters

C = TypeVar("C", bound=Classifier)

_WORD_ABILITIES = {"discriminative", "count_updates", "MDI", "scale_choice"}


class ClassifierTrainer(Trainer[C]):
    """What word HMMs and word templates share: labels, hypotheses and a rejector."""

    @torch.no_grad()
    def finish(self, batches: Batches) -> None:
        if not (rejector := self.model.rejector):
            return

        def accumulate(batch: Batch) -> Statistics:
            assert batch.targets is not None
            scores = self.model.training_scores(batch)
            evidence = rejector.evidence(self.model, batch)
            return rejector.accumulate(scores, batch.lengths, batch.targets, *evidence)

        rejector.update(gather(batches, accumulate, "Setting thresholds", self.progress))

    def _check_labels(self, batches: Batches, *, every_word: bool) -> None:
        targets, labels = batches.targets, self.model.labels
        if targets is None:
            raise InputError("Training a Recognizer needs labels, one for each sequence.")
        counted = targets if batches.weights is None else targets[batches.weights > 0]
        if every_word and (missing := set(range(len(labels))) - set(counted.tolist())):
            raise InputError(f"The label {labels[min(missing)]!r} has no training sequence.")


class WordTrainer(HMMTrainer[Recognizer], ClassifierTrainer[Recognizer], model=Recognizer):
    """For one or more HMMs per word."""

    supports: ClassVar = HMMTrainer.supports | _WORD_ABILITIES
    merges_steps = True
    _just_initialized = False

    def prepare(self, batches: Batches) -> Batches:
        self._check_labels(batches, every_word=not self.model.initialized)
        batches, self._just_initialized = super().prepare(batches), not self.model.initialized
        if self.model.initialized and self.model.models_per_word > 1:
            return clusters.by_likelihood(self.model, batches)
        return batches

    def update(self, statistics: Statistics) -> None:
        if self._just_initialized:
            self._just_initialized, starts = False, statistics["transitions"]["start"].sum(1)
            for unseen in (starts == 0).nonzero().flatten().tolist():
                label = self.model.labels[unseen // self.model.models_per_word]
                reason = self.skip_reason()
                raise InputError(f"Every training sequence of the label {label!r} is {reason}.")
        super().update(statistics)

    def _scored_by(self, scoring: str | None) -> Recognizer:
        self.model.share_silence()
        if scoring in (None, self.model.scoring):
            return self.model
        view = copy.copy(self.model)  # It shares every parameter and buffer.
        view.scoring = str(scoring)
        return view

    @torch.no_grad()
    def finish(self, batches: Batches) -> None:
        if self.model.durations:
            self._count_durations(self.model.durations, batches)
        super().finish(batches)

    def _assign_models(self, batches: Batches, steps: InitializationSteps) -> Batches:
        if self.model.models_per_word == 1:
            return batches
        if steps.options.word_clustering == "dtw":
            return clusters.by_dtw(self.model, batches)
        steps.start(batches)
        divided = clusters.by_rank(self.model, batches)
        for _ in range(steps.options.clustering_iter):
            steps.start(divided)
            divided = clusters.by_likelihood(self.model, batches, fallback=divided)
        return divided

    def _count_durations(self, durations: DurationScore, batches: Batches) -> None:
        model = self.model

        def accumulate(batch: Batch) -> Statistics:
            models = model.best_models(batch)
            paths = F.viterbi(*model.own_trellis(batch._replace(models=models))).paths
            return durations.accumulate(paths, batch.lengths, models)

        lengths = to_device(torch.tensor(batches.lengths), model.device)
        words = to_device(torch.tensor(batches.targets), model.device)
        durations.set_word_lengths(lengths, words, model.models_per_word)
        sums = gather(batches, accumulate, "Counting durations", self.progress)
        durations.update(sums, model.transitions.sizes)
