"""The one loop that trains a recognizer on any discriminative objective."""

import copy
import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.optim import Optimizer

from hmmtorch.data.batching import Batch, Batches, Sequences
from hmmtorch.distributed import ALONE, Team
from hmmtorch.errors import InputError, check_count, check_number
from hmmtorch.models import Classifier
from hmmtorch.progress import track
from hmmtorch.training.calibration import calibrate
from hmmtorch.training.objectives import MMI, Objective

log = logging.getLogger(__name__)

_STEPS_SORTED_TOGETHER = 4


class Epoch(NamedTuple):
    """Mean losses and error rates. Training figures are averages over the epoch's steps.

    Epoch 0 is the model before training.
    """

    epoch: int
    loss: float
    error_rate: float
    held_out_loss: float | None = None
    held_out_error_rate: float | None = None


class Epochs(list[Epoch]):
    """Every epoch of a run, from 0.

    Attributes:
        kept: The epoch whose parameters the model was left with.
    """

    kept: int = 0


def _measure(model: Classifier, objective: Objective, batch: Batch) -> tuple[Tensor, Tensor]:
    """The batch's summed loss, and that beside its count of errors, for the record.

    A sequence too short for its own word has no finite loss. It is just an error.
    """
    assert batch.targets is not None
    scores = model.joint_scores(batch.frames.detach(), batch.lengths)
    usable = scores.gather(1, batch.targets[:, None]) != -math.inf
    loss = (objective(scores.masked_fill(~usable, 0.0), batch) * usable[:, 0]).sum()
    errors = ((scores.argmax(1) != batch.targets) | ~usable[:, 0]).sum()
    return loss, torch.stack([loss.detach().double(), errors.double()])


def _means(model: Classifier, batches: Batches, totals: list[Tensor]) -> list[float]:
    """The mean loss and the error rate, from this process's totals and the others'."""
    total = sum(totals, torch.zeros(2, dtype=torch.float64, device=model.device))
    batches.team.add([total])
    return (total / len(batches.lengths)).tolist()


def _add_gradients(parameters: Sequence[Tensor], team: Team) -> None:
    """Every process divides its loss by ``batch_size``, so uneven shares add up right."""
    if team.size > 1:
        for parameter in parameters:
            parameter.grad = (
                torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            )
        team.add(parameter.grad for parameter in parameters if parameter.grad is not None)


@torch.no_grad()
def _evaluate(model: Classifier, objective: Objective, batches: Batches) -> list[float]:
    model.eval()
    return _means(model, batches, [_measure(model, objective, batch)[1] for batch in batches])


@torch.no_grad()
def _move(tensors: Sequence[Tensor], goals: Sequence[Tensor], fraction: float = 1.0) -> None:
    torch._foreach_lerp_(list(tensors), list(goals), fraction)


def _optimizer(
    make: Callable[..., Optimizer], parameters: Sequence[Tensor], lr: float
) -> Optimizer:
    """Plain Adam runs fused, since its many small operations would take a tenth of a step."""
    if make is torch.optim.Adam and parameters[0].device.type in ("cpu", "cuda"):
        return make(parameters, lr=lr, fused=True)
    return make(parameters, lr=lr)


def shuffled_steps(lengths: NDArray[np.int64], size: int, rng: np.random.Generator) -> list[Any]:
    """A shuffled epoch. A few steps' sequences are sorted by length together, to save padding."""
    order = rng.permutation(len(lengths))
    steps = []
    for first in range(0, len(order), size * _STEPS_SORTED_TOGETHER):
        pool = order[first : first + size * _STEPS_SORTED_TOGETHER]
        pool = pool[lengths[pool].argsort(kind="stable")]
        steps += [pool[start : start + size] for start in range(0, len(pool), size)]
    return [steps[index] for index in rng.permutation(len(steps))]


@dataclass(frozen=True, kw_only=True)
class GradientDescent:
    """The settings of :func:`fit_discriminative`, as an object that a recipe can hold."""

    objective: Objective = field(default_factory=MMI)
    epochs: int = 4
    lr: float = 0.02
    batch_size: int = 32
    smoothing: float = 0.1
    patience: int = 2
    optimizer: Callable[..., Optimizer] = torch.optim.Adam

    def __post_init__(self) -> None:
        check_count("epochs", self.epochs, minimum=0)
        check_number("lr", self.lr, positive=True)
        check_count("batch_size", self.batch_size)
        check_number("smoothing", self.smoothing, maximum=1 / self.lr)
        check_count("patience", self.patience)

    def run(
        self,
        model: Classifier,
        batches: Batches,
        held_out: Batches | None,
        *,
        seed: int,
        progress: bool,
    ) -> Epochs:
        if not model.initialized:
            raise InputError("Discriminative training refines a trained model. Call fit first.")
        objective = self.objective.to(model.device)
        objective.prepare(model)
        parameters = [p for p in model.parameters() if p.requires_grad]
        if not parameters:
            raise InputError("No parameter of the model requires a gradient, so none can move.")
        anchors, latest, means = ([p.detach().clone() for p in parameters] for _ in range(3))
        optimizer = _optimizer(self.optimizer, parameters, self.lr)
        rng = np.random.default_rng(seed)
        history, was_training = Epochs(), model.training

        @torch.enable_grad()
        def step(indices: NDArray[np.int64]) -> Iterable[Tensor]:
            for batch in batches.of(batches.team.share(indices)):
                loss, totals = _measure(model, objective, batch)
                (loss / self.batch_size).backward()
                yield totals
            _add_gradients(parameters, batches.team)
            optimizer.step()
            optimizer.zero_grad()
            _move(parameters, anchors, self.lr * self.smoothing)
            model.constrain()

        def train(epoch: int) -> list[float]:
            """Leave the model at its mean over the epoch, which is free of the steps' noise."""
            model.train()
            _move(parameters, latest)
            steps = shuffled_steps(batches.lengths, self.batch_size, rng)
            totals: list[Tensor] = []
            shown = track(steps, f"Epoch {epoch} of {self.epochs}", show=progress)
            for number, indices in enumerate(shown, 1):
                totals.extend(step(indices))
                _move(means, parameters, 1 / number)
            _move(latest, parameters)
            _move(parameters, means)
            return _means(model, batches, totals)

        optimizer.zero_grad()
        best, best_state = math.inf, copy.deepcopy(model.state_dict())
        for epoch in range(self.epochs + 1):
            figures = train(epoch) if epoch else _evaluate(model, objective, batches)
            figures += _evaluate(model, objective, held_out) if held_out is not None else []
            if not all(map(math.isfinite, figures)):
                model.load_state_dict(best_state)
                raise InputError(f"The loss is not finite in epoch {epoch}. Try a lower lr.")
            history.append(record := Epoch(epoch, *figures))
            log.debug("%s", record)
            if record.held_out_loss is None or record.held_out_loss < best:
                best, history.kept = record.held_out_loss or 0.0, epoch
                best_state = copy.deepcopy(model.state_dict())
            elif epoch - history.kept >= self.patience:
                break
        model.load_state_dict(best_state)
        model.train(was_training)
        calibrate(model, batches, progress=progress)
        return history


def fit_discriminative(
    recognizer: Classifier,
    sequences: Sequences,
    labels: Sequence[Any],
    *,
    objective: Objective | None = None,
    held_out: tuple[Sequences, Sequence[Any]] | None = None,
    epochs: int = GradientDescent.epochs,
    lr: float = GradientDescent.lr,
    batch_size: int = GradientDescent.batch_size,
    smoothing: float = GradientDescent.smoothing,
    patience: int = GradientDescent.patience,
    optimizer: Callable[..., Optimizer] = torch.optim.Adam,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = False,
) -> Epochs:
    """Refine a trained recognizer, in place, so that it tells its words apart better.

    Every parameter that requires a gradient moves. An epoch's model is the mean over its steps.

    Args:
        objective: The loss. By default, ``MMI()``.
        held_out: Sequences and their labels. If given, the epoch with the lowest loss on them is
            kept, which may be the model as it came.
        batch_size: Sequences in each step.
        smoothing: After each step, the parameters move ``lr * smoothing`` of the way back to
            where they started. Under Adam, none strays further than about ``1 / smoothing``.
        patience: Stop after this many epochs with no new best on ``held_out``.
        optimizer: Called with the parameters and ``lr=``. Its step must need no closure.
        progress: Show progress bars on a terminal.
        distributed: Share the work among the processes of torch's default group. Each must pass
            the same model and the same data.
    """
    if not isinstance(recognizer, Classifier) or labels is None:
        raise InputError("Discriminative training needs a Recognizer, and each sequence's label.")
    if held_out is not None and (not isinstance(held_out, tuple | list) or held_out[-1] is None):
        raise InputError("held_out must be a pair: sequences, and their labels.")
    descent = GradientDescent(
        objective=objective or MMI(),
        epochs=epochs,
        lr=lr,
        batch_size=batch_size,
        smoothing=smoothing,
        patience=patience,
        optimizer=optimizer,
    )
    team = Team.current() if distributed else ALONE
    checks = recognizer.batches(*held_out, team=team) if held_out else None
    batches = recognizer.batches(sequences, labels, team=team)
    return descent.run(recognizer, batches, checks, seed=seed, progress=progress)
