"""The one loop that trains a recognizer on any discriminative objective."""

import copy
import inspect
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from hmmtorch.batching.batches import Batches
from hmmtorch.devices import widest
from hmmtorch.errors import InputError, check_choice, check_count, check_number
from hmmtorch.models import Classifier, Decoder, Recognizer
from hmmtorch.training import parameter_groups
from hmmtorch.training.discriminative.count_updates import CountUpdate
from hmmtorch.training.discriminative.objectives import MMI, Objective
from hmmtorch.training.discriminative.resuming import Bookmark
from hmmtorch.training.discriminative.steps import CountSteps, GradientSteps, steps_to_merge, totals
from hmmtorch.training.history import Epoch, Epochs
from hmmtorch.training.words.calibration import calibrate

log = logging.getLogger(__name__)


@torch.no_grad()
def _evaluate(model: Decoder, objective: Objective, batches: Batches) -> list[float]:
    """The mean loss and the error rate."""
    model.eval()
    sums = (totals(*objective.measure(model, batch), batch) for batch in batches)
    total = sum(sums, torch.zeros(2, dtype=widest(model.device), device=model.device))
    batches.team.add([total])
    return (total / batches.total_weight).tolist()


def _is_setting(name: str, value: Any) -> bool:
    plain = isinstance(value, str | int | float | list | tuple)
    return plain and name != "training" and not name.startswith("_")


@contextmanager
def _borrowed(model: Decoder, scoring: str | None) -> Iterator[None]:
    """Put the model's scoring, and torch's generators, back afterwards."""
    usual = model.scoring if isinstance(model, Recognizer) else None
    try:
        if scoring and isinstance(model, Recognizer):
            model.scoring = scoring
        with torch.random.fork_rng([model.device] if model.device.type == "cuda" else []):
            yield
    finally:
        if isinstance(model, Recognizer) and usual:
            model.scoring = usual


@dataclass(frozen=True, kw_only=True)
class Discriminative:
    """The settings of :func:`fit_discriminative`, as an object that a recipe can hold."""

    objective: Objective = field(default_factory=MMI)
    epochs: int = 4
    lr: float = 0.02
    network_lr: float = 0.002
    batch_size: int | None = None
    anchoring: float = 0.1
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
        check_number("anchoring", self.anchoring, maximum=1 / max(rates))
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        check_count("patience", self.patience)
        if self.scoring is not None:
            check_choice("scoring", self.scoring, ("forward", "viterbi"))
        object.__setattr__(self, "parameters", parameter_groups.checked(self.parameters))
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
        moving = parameter_groups.movable(model, self.parameters)
        with _borrowed(model, self.scoring), parameter_groups.only(model, moving):
            bookmark = self._bookmark(resume, model, batches, held_out, seed) if resume else None
            steps = self._steps(model, moving, len(batches.lengths))
            history = self._loop(model, steps, batches, held_out, seed, progress, bookmark)
        model.eval()
        if isinstance(model, Classifier):
            calibrate(model, batches if natural is None else natural, progress=progress)
        return history

    def _steps(
        self, model: Decoder, moving: dict[str, Tensor], n_sequences: int
    ) -> GradientSteps | CountSteps:
        groups_moving = set(map(parameter_groups.group_of, moving))
        if isinstance(self.optimizer, CountUpdate):
            assert isinstance(model, Recognizer)
            if "network" in groups_moving or not groups_moving & {
                "means",
                "covariances",
                "weights",
            }:
                raise InputError(
                    "Counts move only means, covariances and weights. Set parameters to those."
                )
            return CountSteps(model, self.objective, self.optimizer)
        groups: dict[float, list[Tensor]] = {}
        for name, parameter in moving.items():
            lr = self.network_lr if parameter_groups.group_of(name) == "network" else self.lr
            groups.setdefault(lr, []).append(parameter)
        # Larger steps have been shown to keep the accuracy of word models with no network.
        words = isinstance(model, Recognizer) and "network" not in groups_moving
        merged = steps_to_merge(model.device, n_sequences) if words and not self.batch_size else 1
        return GradientSteps(
            model, self.objective, groups, self.optimizer, self.batch_size, self.anchoring, merged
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
            *(torch.tensor(part.weights) for part in parts if part.weights is not None),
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
                figures = (total / batches.total_weight).tolist()
            else:
                figures = _evaluate(model, self.objective, batches)
            figures += _evaluate(model, self.objective, held_out) if held_out is not None else []
            if not all(map(math.isfinite, figures)):
                model.load_state_dict(best)
                raise InputError(f"The loss is not finite in epoch {epoch}. Try a lower lr.")
            history.record(Epoch(epoch, *figures))
            if held_out is None or history.last_is_best(held_out.total_weight):
                history.kept, best = epoch, copy.deepcopy(model.state_dict())
            if bookmark:
                rows = {"history": list(map(tuple, history)), "kept": history.kept, "best": best}
                bookmark.write(rows | {"model": model.state_dict(), "steps": steps.state()})
        model.load_state_dict(best)
        return history
