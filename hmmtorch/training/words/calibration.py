"""What a recogniser learns from its trained models: durations, and its rejector's statistics."""

import torch

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.devices import send
from hmmtorch.emissions import Statistics
from hmmtorch.models import Classifier, DurationScore, Recognizer, Rejector
from hmmtorch.training.passes import gather


def _count_durations(
    model: Recognizer, durations: DurationScore, batches: Batches, progress: bool
) -> None:
    def accumulate(batch: Batch) -> Statistics:
        models = model.best_models(batch)
        paths = F.viterbi(*model.own_trellis(batch._replace(targets=models))).paths
        return durations.accumulate(paths, batch.lengths, models)

    lengths, words = (
        send(torch.tensor(x), model.device) for x in (batches.lengths, batches.targets)
    )
    durations.set_word_lengths(lengths, words, model.models_per_word)
    sums = gather(batches, accumulate, "Counting durations", progress)
    durations.update(sums, model.transitions.sizes)


def _measure_scores(
    model: Classifier, rejector: Rejector, batches: Batches, progress: bool
) -> None:
    def accumulate(batch: Batch) -> Statistics:
        assert batch.targets is not None
        return rejector.accumulate(model.training_scores(batch), batch.lengths, batch.targets)

    rejector.update(gather(batches, accumulate, "Setting thresholds", progress))


@torch.no_grad()
def calibrate(model: Classifier, batches: Batches, *, progress: bool) -> None:
    """Fit the parts that follow from the words' models. Every trainer ends with this."""
    if isinstance(model, Recognizer) and model.durations:
        _count_durations(model, model.durations, batches, progress)
    if model.rejector:
        _measure_scores(model, model.rejector, batches, progress)
