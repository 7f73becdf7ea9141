"""The one loop that trains a recognizer on any discriminative objective."""

import copy
import inspect
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from hmmtorch.data.batching import Batches, Sequences
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.distributed import ALONE, Team
from hmmtorch.errors import InputError, check_choice, check_count, check_number
from hmmtorch.models import Classifier, Decoder, Recognizer
from hmmtorch.training import parameter_groups
from hmmtorch.training.calibration import calibrate
from hmmtorch.training.count_updates import CountUpdate
from hmmtorch.training.objectives import MMI, Objective
from hmmtorch.training.resuming import Bookmark
from hmmtorch.training.steps import CountSteps, GradientSteps, totals

log = logging.getLogger(__name__)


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


@torch.no_grad()
def _evaluate(model: Decoder, objective: Objective, batches: Batches) -> list[float]:
    """The mean loss and the error rate."""
    model.eval()
    sums = (totals(*objective.measure(model, batch), batch) for batch in batches)
    total = sum(sums, torch.zeros(2, dtype=torch.float64, device=model.device))
    batches.team.add([total])
    return (total / len(batches.lengths)).tolist()


def _is_setting(name: str, value: Any) -> bool:
    plain = isinstance(value, str | int | float | list | tuple)
    return plain and name != "training" and not name.startswith("_")


@contextmanager
def _borrowed(model: Decoder, scoring: str | None) -> Iterator[None]:
    """Put the model's scoring, and torch's generators, back afterwards."""
    usual = getattr(model, "scoring", None)
    try:
        if scoring and isinstance(model, Recognizer):
            model.scoring = scoring
        with torch.random.fork_rng([model.device] if model.device.type == "cuda" else []):
            yield
    finally:
        if isinstance(model, Recognizer) and usual:
            model.scoring = usual


@dataclass(frozen=True, kw_only=True)
class GradientDescent:
    """The settings of :func:`fit_discriminative`, as an object that a recipe can hold."""

    objective: Objective = field(default_factory=MMI)
    epochs: int = 4
    lr: float = 0.02
    network_lr: float = 0.002
    batch_size: int = 32
    smoothing: float = 0.1
    patience: int = 2
    optimizer: Callable[..., Optimizer] | CountUpdate = torch.optim.Adam
    parameters: Sequence[str] | None = None
    scoring: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.objective, Objective):
            raise InputError(
                f"objective must be an Objective, such as MMI(), not {self.objective!r}."
            )
        check_count("epochs", self.epochs, minimum=0)
        rates = (check_number(x, getattr(self, x), positive=True) for x in ("lr", "network_lr"))
        check_number("smoothing", self.smoothing, maximum=1 / max(rates))
        check_count("batch_size", self.batch_size)
        check_count("patience", self.patience)
        if self.scoring is not None:
            check_choice("scoring", self.scoring, ("forward", "viterbi"))
        if self.parameters is not None:
            names = (
                self.parameters if isinstance(self.parameters, list | tuple) else [self.parameters]
            )
            groups = (check_choice("parameters", x, parameter_groups.GROUPS) for x in names or [()])
            object.__setattr__(self, "parameters", tuple(groups))
        counts = isinstance(self.optimizer, type) and issubclass(self.optimizer, CountUpdate)
        if counts or not (callable(self.optimizer) or isinstance(self.optimizer, CountUpdate)):
            raise InputError(
                "optimizer must be a class such as torch.optim.Adam, or an object such as "
                f"ExtendedBaumWelch(), not {self.optimizer!r}."
            )
        step = getattr(getattr(self.optimizer, "func", self.optimizer), "step", None)
        closure = inspect.signature(step).parameters.get("closure") if step else None
        if closure and closure.default is closure.empty:
            raise InputError("The optimizer needs a closure, as LBFGS does. Use one that does not.")

    def check(self, model: Decoder) -> None:
        """Refuse a model that this cannot train, before any time is spent on it."""
        self.objective.check(model)
        if isinstance(self.optimizer, CountUpdate):
            self.optimizer.check(getattr(model, "emissions", model))
            if not isinstance(model, Recognizer):
                raise InputError("Counts train isolated words only. Use an optimizer such as Adam.")

    def run(
        self,
        model: Decoder,
        batches: Batches,
        held_out: Batches | None,
        *,
        seed: int,
        progress: bool,
        resume: Path | None = None,
        natural: Batches | None = None,
    ) -> Epochs:
        """``natural`` is the data without its augmented copies, if it has any."""
        if not model.initialized:
            raise InputError("Discriminative training refines a trained model. Call fit first.")
        self.check(model)
        self.objective.to(model.device).prepare(model)
        check_count("seed", seed, minimum=0)
        if isinstance(model, Recognizer):
            model.share_silence()
        with (
            _borrowed(model, self.scoring),
            parameter_groups.only(model, self.parameters) as moving,
        ):
            bookmark = self._bookmark(resume, model, batches, held_out, seed) if resume else None
            steps = self._steps(model, moving)
            history = self._loop(model, steps, batches, held_out, seed, progress, bookmark)
        model.eval()
        if isinstance(model, Classifier):
            calibrate(model, batches if natural is None else natural, progress=progress)
        return history

    def _steps(self, model: Decoder, moving: dict[str, Tensor]) -> GradientSteps | CountSteps:
        if isinstance(self.optimizer, CountUpdate):
            assert isinstance(model, Recognizer)
            groups_moving = set(map(parameter_groups.group_of, moving))
            if "network" in groups_moving or not groups_moving & {"means", "variances", "weights"}:
                raise InputError(
                    "Counts move only means, variances and weights. Set parameters to those."
                )
            return CountSteps(model, self.objective, self.optimizer)
        groups: dict[float, list[Tensor]] = {}
        for name, parameter in moving.items():
            lr = self.network_lr if parameter_groups.group_of(name) == "network" else self.lr
            groups.setdefault(lr, []).append(parameter)
        return GradientSteps(
            model, self.objective, groups, self.optimizer, self.batch_size, self.smoothing
        )

    def _bookmark(
        self, folder: Path, model: Decoder, batches: Batches, held_out: Batches | None, seed: int
    ) -> Bookmark:
        parts = [batches] if held_out is None else [batches, held_out]
        modules = *model.modules(), *self.objective.modules()
        plain = [{x: y for x, y in vars(module).items() if _is_setting(x, y)} for module in modules]
        words = [part.transcripts for part in parts]
        moving = [parameter.requires_grad for parameter in model.parameters()]
        tensors = [
            *model.state_dict().values(),
            *self.objective.state_dict().values(),
            *(torch.tensor(x) for part in parts for x in (part.targets, part.lengths)),
            *(batch.frames.sum((1, 2)) for part in parts for batch in part),
        ]
        return Bookmark(folder, repr((self, plain, moving, seed, words)), tensors, batches.team)

    def _loop(
        self,
        model: Decoder,
        steps: GradientSteps | CountSteps,
        batches: Batches,
        held_out: Batches | None,
        seed: int,
        progress: bool,
        bookmark: Bookmark | None,
    ) -> Epochs:
        history, best = Epochs(), copy.deepcopy(model.state_dict())
        if state := bookmark and bookmark.read():
            history.extend(Epoch(*row) for row in state["history"])
            history.kept, best = state["kept"], state["best"]
            model.load_state_dict(state["model"])
            steps.restore(state["steps"])
            log.info("Resuming after epoch %d.", history[-1].epoch)
        while len(history) <= min(self.epochs, history.kept + self.patience):
            if epoch := len(history):
                rng = np.random.default_rng([seed, epoch])
                torch.manual_seed(rng.integers(1 << 62) + batches.team.rank)  # For dropout.
                model.train()
                total = steps.epoch(batches, rng, f"Epoch {epoch} of {self.epochs}", progress)
                figures = (total / len(batches.lengths)).tolist()
            else:
                figures = _evaluate(model, self.objective, batches)
            figures += _evaluate(model, self.objective, held_out) if held_out is not None else []
            if not all(map(math.isfinite, figures)):
                model.load_state_dict(best)
                raise InputError(f"The loss is not finite in epoch {epoch}. Try a lower lr.")
            history.append(Epoch(epoch, *figures))
            log.debug("%s", history[-1])
            loss, least = history[-1].held_out_loss, history[history.kept].held_out_loss
            if loss is None or least is None or loss < least:
                history.kept, best = epoch, copy.deepcopy(model.state_dict())
            if bookmark:
                rows = {"history": list(map(tuple, history)), "kept": history.kept, "best": best}
                bookmark.write(rows | {"model": model.state_dict(), "steps": steps.state()})
        model.load_state_dict(best)
        return history


def fit_discriminative(
    recognizer: Decoder,
    sequences: Sequences,
    labels: Sequence[Any],
    *,
    objective: Objective | None = None,
    held_out: tuple[Sequences, Sequence[Any]] | None = None,
    epochs: int = GradientDescent.epochs,
    lr: float = GradientDescent.lr,
    network_lr: float = GradientDescent.network_lr,
    batch_size: int = GradientDescent.batch_size,
    smoothing: float = GradientDescent.smoothing,
    patience: int = GradientDescent.patience,
    optimizer: Callable[..., Optimizer] | CountUpdate = torch.optim.Adam,
    parameters: Sequence[str] | None = None,
    scoring: str | None = None,
    resume: PathLike | None = None,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = False,
) -> Epochs:
    """Refine a trained recognizer, in place, so that it tells its words apart better.

    An epoch's model is the mean over its steps. The model is left in evaluation mode.

    Args:
        objective: The loss. By default, ``MMI()``.
        held_out: Sequences and their labels. If given, the epoch with the lowest loss on them is
            kept, which may be the model as it came.
        network_lr: The learning rate of a neural emission's network, in place of ``lr``.
        batch_size: Sequences in each step.
        smoothing: After each step, the parameters move ``lr * smoothing`` of the way back to
            where they started. Under Adam, none strays further than about ``1 / smoothing``.
        patience: Stop after this many epochs with no new best on ``held_out``.
        optimizer: Called with the parameters and ``lr=``. Its step must need no closure. Or
            ``ExtendedBaumWelch()`` or ``CorrectiveCounts()``, which take one step an epoch and
            use no learning rate, ``batch_size`` or ``smoothing``.
        parameters: Which move, among ``means``, ``variances``, ``weights``, ``transitions``,
            ``durations``, ``network`` and ``other``. By default, all that require a gradient.
        scoring: ``"forward"`` or ``"viterbi"`` while training. By default, the recognizer's.
        resume: A folder that keeps the state after each epoch. The same call on the same starting
            model then goes on from there, to exactly the same result.
        progress: Show progress bars on a terminal.
        distributed: Share the work among the processes of torch's default group. Each must pass
            the same model and the same data.
    """
    if not isinstance(recognizer, Decoder) or labels is None:
        raise InputError("Discriminative training needs a recognizer, and each sequence's label.")
    if held_out is not None and (
        not isinstance(held_out, tuple | list) or len(held_out) != 2 or held_out[1] is None
    ):
        raise InputError("held_out must be a pair: sequences, and their labels.")
    descent = GradientDescent(
        objective=objective or MMI(),
        epochs=epochs,
        lr=lr,
        batch_size=batch_size,
        smoothing=smoothing,
        patience=patience,
        optimizer=optimizer,
        network_lr=network_lr,
        parameters=parameters,
        scoring=scoring,
    )
    team = Team.current() if distributed else ALONE
    checks = recognizer.batches(*held_out, team=team) if held_out else None
    batches = recognizer.batches(sequences, labels, team=team)
    folder = None if resume is None else user_path(resume)
    return descent.run(recognizer, batches, checks, seed=seed, progress=progress, resume=folder)
