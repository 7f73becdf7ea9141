"""An epoch of discriminative training, by gradient steps or by a count-based update."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.optim import Optimizer

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.devices import wide
from hmmtorch.emissions import Statistics
from hmmtorch.models import Recognizer, SequenceModel
from hmmtorch.progress import track
from hmmtorch.training.discriminative.count_updates import CountUpdate
from hmmtorch.training.discriminative.objectives import Objective, target_scores
from hmmtorch.training.engine import Measured, StepEngine, WeightAverage, move_towards
from hmmtorch.training.parameter_groups import restoring_frozen
from hmmtorch.training.passes import gather

_STEPS_SORTED_TOGETHER = 4
_DEFAULT_BATCH_SIZE = 32
_MAX_MERGED = 4
_MIN_STEPS = 15  # Per epoch.


def loss_and_errors(losses: Tensor, scores: Tensor, batch: Batch) -> Tensor:
    """A batch's summed loss, its errors, and the weight and the number of skipped sequences.

    A sequence is skipped if its target scores ``-inf``. That also counts as an error.
    """
    skipped = target_scores(scores.detach(), batch)[:, 0] == -math.inf
    wrong = (scores.argmax(1) != batch.targets) | skipped
    rows = batch.weighted(torch.stack([wide(losses.detach()), wrong, skipped], 1))
    return torch.cat([rows, rows[:, 2:] > 0], 1).sum(0)


def shuffled_steps(
    lengths: NDArray[np.int64], size: int, rng: np.random.Generator, merged: int = 1
) -> list[Any]:
    """An epoch's shuffled minibatches. Pools of a few are sorted by length, to save padding. That
    biases each step, so the pool does not grow when steps are ``merged``."""
    order, pooled = rng.permutation(len(lengths)), size * max(1, _STEPS_SORTED_TOGETHER // merged)
    steps = []
    for first in range(0, len(order), pooled):
        pool = order[first : first + pooled]
        pool = pool[lengths[pool].argsort(kind="stable")]
        steps += [pool[start : start + size] for start in range(0, len(pool), size)]
    return [steps[index] for index in rng.permutation(len(steps))]


def steps_to_merge(device: torch.device, n_sequences: int) -> int:
    """How many default-size minibatches to merge, since small ones leave a GPU idle."""
    limit = 1 if device.type == "cpu" else _MAX_MERGED
    return max(1, min(limit, n_sequences // (_DEFAULT_BATCH_SIZE * _MIN_STEPS)))


class GradientSteps:
    """Minibatch steps that refine a model: each is followed by a pull back towards the start.

    Args:
        groups: The trainable parameters, by their learning rate.
        batch_size: None for the default.
        merged: Under plain Adam, take this many steps as one. Its rate, its moments' decay and
            the anchoring are scaled so that an epoch goes about as far.
    """

    def __init__(
        self,
        model: SequenceModel,
        objective: Objective,
        groups: dict[float, list[Tensor]],
        make: Callable[..., Optimizer],
        batch_size: int | None,
        anchoring: float,
        merged: int,
    ) -> None:
        self._model, self._objective, self._groups = model, objective, groups
        self._parameters = [p for group in groups.values() for p in group]
        self._anchors = {lr: [p.detach().clone() for p in group] for lr, group in groups.items()}
        self._latest = [p.detach().clone() for p in self._parameters]
        adam = getattr(make, "func", make) is torch.optim.Adam and not getattr(make, "keywords", ())
        # Adam's many small operations would take a tenth of a step.
        fused = adam and model.device.type in ("cpu", "cuda")
        options: dict[str, Any] = {"fused": True} if fused else {}
        if (merged := merged if adam else 1) > 1:
            options["betas"] = 0.9**merged, 0.999**merged
        self._batch_size, self._merged = (batch_size or _DEFAULT_BATCH_SIZE) * merged, merged
        self._anchor_rates = {lr: min(1.0, lr * anchoring * merged) for lr in groups}
        rates = [{"params": group, "lr": lr * merged**0.5} for lr, group in groups.items()]
        self._engine = StepEngine([make(rates, lr=next(iter(groups)), **options)])

    def state(self) -> dict[str, Any]:
        return {"latest": self._latest, "engine": self._engine.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._latest = [part.to(self._model.device) for part in state["latest"]]
        self._engine.restore(state["engine"])

    def epoch(
        self, batches: Batches, rng: np.random.Generator, title: str, progress: bool
    ) -> Tensor:
        """Run an epoch, and leave the parameters at their mean over its steps, to reduce noise."""
        move_towards(self._parameters, self._latest)
        average = WeightAverage(self._parameters)
        steps = shuffled_steps(batches.lengths, self._batch_size, rng, self._merged)
        shown = track(steps, title, show=progress)
        for _, step in zip(shown, batches.in_steps(steps), strict=True):
            if not batches.changing:  # A user's frames may be part of some other graph.
                step = [batch._replace(frames=batch.frames.detach()) for batch in step]
            self._engine.step(step, self._measure, batches.process_group)
            for lr, group in self._groups.items():
                move_towards(group, self._anchors[lr], self._anchor_rates[lr])
            self._model.constrain()
            average.add()
        move_towards(self._latest, self._parameters)
        average.apply()
        return self._engine.take_sums()

    def _measure(self, batch: Batch) -> Measured:
        losses, scores = self._objective.measure(self._model, batch)
        weights = batch.weighted(torch.full_like(losses, 1 / self._batch_size))
        return Measured(losses, weights, loss_and_errors(losses, scores, batch))


class CountSteps:
    """One count-based update per pass over the data. It keeps no state between passes."""

    def __init__(self, model: Recognizer, objective: Objective, rule: CountUpdate) -> None:
        self._model, self._objective, self._rule = model, objective, rule

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        pass

    @torch.no_grad()
    def epoch(
        self, batches: Batches, rng: np.random.Generator, title: str, progress: bool
    ) -> Tensor:
        self._model.eval()
        sums = gather(batches, self._accumulate, title, progress)
        with restoring_frozen(self._model):
            self._rule.update(self._model.emissions, sums["wanted"], sums["unwanted"], sums["own"])
            self._model.share_silence(mean=True)
        return sums["totals"]

    def _accumulate(self, batch: Batch) -> Statistics:
        model = self._model
        scores = model.joint_scores(batch.frames, batch.lengths)
        with torch.enable_grad():
            losses = self._objective.losses(scores.requires_grad_(), batch)
            (gradients,) = torch.autograd.grad(losses.sum(), scores)
        trellis = model.state_scores(batch.frames, batch.lengths), *model.transitions()
        viterbi = model.scoring == "viterbi"
        expected = F.expectations(*trellis, batch.lengths, best_path=viterbi, weights=batch.weights)
        # A word's weight goes to the best of its models.
        by_word = expected.scores.unflatten(1, (len(model.labels), -1))
        best = torch.zeros_like(by_word, dtype=scores.dtype)
        best.scatter_(2, by_word.argmax(2, True), 1.0)

        def counts(weights: Tensor) -> Statistics:
            by_model = (weights[..., None] * best).flatten(1)[:, None, :, None]
            occupancy = (expected.occupancy * by_model).flatten(2)
            return model.accumulate_all(batch.frames, occupancy, batch.lengths)

        assert batch.targets is not None
        return Statistics(
            wanted=counts((-gradients).relu()),
            unwanted=counts(gradients.relu()),
            own=counts(torch.zeros_like(gradients).scatter_(1, batch.targets[:, None], 1.0)),
            totals=loss_and_errors(losses, scores, batch),
        )
