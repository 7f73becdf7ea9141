"""The loop that refines a trained recognizer on any discriminative objective."""

import copy
import inspect
import logging
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from hmmtorch.batching.batches import Batches
from hmmtorch.batching.halving import results_of
from hmmtorch.errors import InputError, check_choice, check_count, check_number
from hmmtorch.models import SequenceModel
from hmmtorch.training import parameter_groups
from hmmtorch.training.discriminative.count_updates import CountUpdate
from hmmtorch.training.discriminative.fine_tuning import through_front_end
from hmmtorch.training.discriminative.objectives import MMI, Objective
from hmmtorch.training.discriminative.resuming import ResumeState
from hmmtorch.training.discriminative.scaling import suit_scale
from hmmtorch.training.discriminative.steps import (
    CountSteps,
    GradientSteps,
    loss_and_errors,
    steps_to_merge,
)
from hmmtorch.training.engine import Metrics
from hmmtorch.training.history import Epoch, Epochs, tolerated_error_rate
from hmmtorch.training.trainer import Trainer, trainer_for

log = logging.getLogger(__name__)

_MEASURED_FRAMES = 1_000_000  # Epoch 0 of a larger training set is measured on a sample.
_STATE_LAYOUT = 2  # A resume file with another layout has another name, and so is not read.
_LOSS_SETTINGS = "frame_boost", "feature_noise"


@torch.no_grad()
def _evaluate(
    model: SequenceModel,
    objective: Objective,
    batches: Batches,
    known: Sequence[Tensor | None] = (),
    weight: float | None = None,
) -> Metrics:
    """Measure ``model``, reusing any ``known`` scores of batches. A subset gives its ``weight``."""
    model.eval()
    total = Metrics.zeros(model.device)
    for batch, scores in zip_longest(batches, known):
        if scores is None or type(objective).measure is not Objective.measure:
            parts = results_of(lambda x: loss_and_errors(*objective.measure(model, x), x), [batch])
            total += sum(parts)
        else:
            total += loss_and_errors(objective.losses(scores, batch), scores, batch)
    batches.process_group.all_reduce([total])
    return Metrics.of(total, weight or batches.total_weight)


def _is_setting(name: str, value: Any) -> bool:
    plain = isinstance(value, str | int | float | list | tuple)
    return plain and name != "training" and not name.startswith("_")


@dataclass(frozen=True, kw_only=True)
class Discriminative:
    """The settings of :func:`fit_discriminative`, as an object that a recipe can hold.

    Attributes:
        objective, epochs, lr, network_lr, batch_size: As for ``fit_discriminative``.
        anchoring, patience, optimizer, parameters, scoring: As for ``fit_discriminative``.
        frame_boost, feature_noise: As for ``fit_discriminative``.
    """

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
    frame_boost: float | None = None
    feature_noise: float | None = None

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
        for name in _LOSS_SETTINGS:
            check_number(name, 0 if getattr(self, name) is None else getattr(self, name))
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
            raise InputError("optimizer must not need a closure, as LBFGS does. Use Adam instead.")

    def check(self, model: SequenceModel) -> None:
        """Raise ``InputError`` if these settings cannot train ``model``."""
        trainer = trainer_for(model)
        trainer.require("discriminative", "Discriminative training")
        self.objective.check(model)
        for name in (x for x in _LOSS_SETTINGS if getattr(self, x)):
            trainer.require("lattice_free", name)
        if isinstance(self.optimizer, CountUpdate):
            trainer.require("count_updates", type(self.optimizer).__name__)
            self.optimizer.check(model.emissions)

    def run(
        self,
        model: SequenceModel,
        batches: Batches,
        held_out: Batches | None,
        *,
        seed: int,
        progress: bool,
        resume: Path | None = None,
        natural: Batches | None = None,
    ) -> Epochs:
        """Train ``model`` in place, and return the learning curve.

        Args:
            batches: The training data, from ``model.batches``.
            held_out: The validation data in the same form, or None.
            seed, progress, resume: As for ``fit_discriminative``.
            natural: The training data without its augmented copies, if it has any.
        """
        if not model.initialized:
            raise InputError("Discriminative training refines a trained model. Call fit first.")
        self.check(model)
        self.objective.to(model.device).prepare(model)
        check_count("seed", seed, minimum=0)
        trainer = trainer_for(model, progress=progress)
        trained = parameter_groups.trainable(model, trainer.parameter_groups(), self.parameters)
        scored = trainer._scored_by(self.scoring).eval()
        batches, held_out, natural = (
            through_front_end(scored, trained, part) for part in (batches, held_out, natural)
        )
        parts = [batches] if held_out is None else [batches, held_out]
        losses = trainer._sequence_losses(parts, self.frame_boost, self.feature_noise)
        batches = batches.with_sequence_loss(losses[0])
        held_out = None if held_out is None else held_out.with_sequence_loss(losses[1])
        stepper = trainer if scored is model else trainer_for(scored, progress=progress)
        with (
            torch.random.fork_rng([model.device] if model.device.type == "cuda" else []),
            trainer.discriminating(self.scoring),
            parameter_groups.train_only(model, trained),
        ):
            saved = self._resume_state(resume, model, batches, held_out, seed) if resume else None
            steps = self._steps(stepper, trained, len(batches.lengths))
            history = self._loop(stepper, steps, batches, held_out, seed, progress, saved)
        scored.eval()
        model.eval()
        trainer.finish(batches if natural is None else natural)
        return history

    def _steps(
        self, trainer: Trainer[Any], trained: dict[str, Tensor], n_sequences: int
    ) -> GradientSteps | CountSteps:
        model, group_of = trainer.model, trainer.parameter_groups()
        groups = {group_of[name] for name in trained}
        if isinstance(self.optimizer, CountUpdate):
            if "network" in groups or groups.isdisjoint({"means", "covariances", "weights"}):
                raise InputError(
                    f"{type(self.optimizer).__name__} updates only means, covariances and "
                    "weights. Set parameters to those."
                )
            return CountSteps(model, self.objective, self.optimizer)
        by_rate: dict[float, list[Tensor]] = {}
        for name, parameter in trained.items():
            lr = self.network_lr if group_of[name] == "network" else self.lr
            by_rate.setdefault(lr, []).append(parameter)
        merges = trainer.merges_steps and "network" not in groups and not self.batch_size
        merged = steps_to_merge(model.device, n_sequences) if merges else 1
        return GradientSteps(
            model, self.objective, by_rate, self.optimizer, self.batch_size, self.anchoring, merged
        )

    def _resume_state(
        self,
        folder: Path,
        model: SequenceModel,
        batches: Batches,
        held_out: Batches | None,
        seed: int,
    ) -> ResumeState:
        parts = [batches] if held_out is None else [batches, held_out]
        modules = *model.modules(), *self.objective.modules()
        plain = [{x: y for x, y in vars(module).items() if _is_setting(x, y)} for module in modules]
        words = [part.transcripts for part in parts]
        trained = [parameter.requires_grad for parameter in model.parameters()]
        tensors = [
            *model.state_dict().values(),
            *self.objective.state_dict().values(),
            *(torch.tensor(x) for part in parts for x in (part.targets, part.lengths)),
            *(torch.tensor(part.weights) for part in parts if part.weights is not None),
            *(batch.frames.sum((1, 2)) for part in parts for batch in part),
        ]
        settings = repr((self, plain, trained, seed, words, _STATE_LAYOUT))
        return ResumeState(folder, settings, tensors, batches.process_group)

    def _first_metrics(self, trainer: Trainer[Any], batches: Batches) -> Metrics:
        """Fit any default acoustic scale to the data, then return the metrics of epoch 0."""
        objective, known = self.objective, []
        default = objective.acoustic_scale is None and type(objective).prepare is Objective.prepare
        if default and "scale_choice" in trainer.supports:
            known = suit_scale(trainer.model, batches, isinstance(self.optimizer, CountUpdate))
        size, step = len(batches.lengths), 1 + int(batches.lengths.sum()) // _MEASURED_FRAMES
        if known or step == 1 or batches.weights is not None:
            return _evaluate(trainer.model, objective, batches, known)
        sample = np.arange(0, size, step)
        return _evaluate(trainer.model, objective, batches.subset(sample), (), len(sample))

    def _did_harm(self, model: SequenceModel, batches: Batches, history: Epochs) -> bool:
        """Whether the model makes clearly more training errors than at the start. The last epoch's
        running rate is noisy, so a high one is confirmed by a fresh pass."""
        rate = min(1.0, self.objective._error_ratio * history[0].error_rate)
        most = tolerated_error_rate(rate, batches.total_weight)
        return history[-1].error_rate > most and _evaluate(model, self.objective, batches)[1] > most

    def _loop(
        self,
        trainer: Trainer[Any],
        steps: GradientSteps | CountSteps,
        batches: Batches,
        held_out: Batches | None,
        seed: int,
        progress: bool,
        resume_state: ResumeState | None,
    ) -> Epochs:
        model, history = trainer.model, Epochs()
        first_metrics = self._first_metrics(trainer, batches)
        start = best = copy.deepcopy(model.state_dict())
        if state := resume_state and resume_state.read():
            history.extend(Epoch(*row) for row in state["history"])
            history.kept, best = state["kept"], state["best"]
            history.n_skipped = first_metrics.n_skipped
            model.load_state_dict(state["model"])
            steps.restore(state["steps"])
            log.info("Resuming after epoch %d.", history[-1].epoch)
        while len(history) <= min(self.epochs, history.kept + self.patience):
            if epoch := len(history):
                rng = np.random.default_rng([seed, epoch])
                dropout_seed = rng.integers(1 << 62) + batches.process_group.rank
                torch.manual_seed(dropout_seed)
                model.train()
                total = steps.epoch(batches, rng, f"Epoch {epoch} of {self.epochs}", progress)
                trained = Metrics.of(total, batches.total_weight)
            else:
                trained = first_metrics
            metrics, history.n_skipped = list(trained[:2]), trained.n_skipped
            if held_out is not None:
                metrics += _evaluate(model, self.objective, held_out)[:2]
            if not all(map(math.isfinite, metrics)):
                model.load_state_dict(best)
                raise InputError(f"The loss is not finite in epoch {epoch}. Try a lower lr.")
            history.record(Epoch(epoch, *metrics))
            if held_out is None or history.last_is_best(held_out.total_weight):
                history.kept, best = epoch, copy.deepcopy(model.state_dict())
            if resume_state:
                rows = {"history": list(map(tuple, history)), "kept": history.kept, "best": best}
                resume_state.write(rows | {"model": model.state_dict(), "steps": steps.state()})
        if history.n_skipped:
            warnings.warn(
                f"{history.n_skipped} of {len(batches.lengths)} sequences were left out of "
                "discriminative training: their labels have no valid state path, so they are "
                f"probably {trainer.skip_reason()}.",
                stacklevel=4,
            )
        if held_out is None and self._did_harm(model, batches, history):
            history.kept, best = 0, start
            warnings.warn(
                f"{type(self.objective).__name__} made clearly more errors on the training data, "
                "so the model was left as it was. Try a lower lr, or another objective.",
                stacklevel=4,
            )
        model.load_state_dict(best)
        return history
