"""Maximum likelihood by expectation-maximisation."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from hmmtorch import curves
from hmmtorch.batching.batches import Batches
from hmmtorch.emissions import Statistics
from hmmtorch.errors import InputError, check_choice, check_count, check_number
from hmmtorch.models import SequenceModel
from hmmtorch.training import parameter_groups
from hmmtorch.training.history import History
from hmmtorch.training.ml.initialization import Initialization
from hmmtorch.training.ml.priors import Prior
from hmmtorch.training.ml.smoothing import DeletedInterpolation, check_discrete
from hmmtorch.training.ml.trainers import no_valid_path_error
from hmmtorch.training.ml.variational import VariationalTrainer, check_variational
from hmmtorch.training.parameter_groups import restoring_frozen, train_only, trainable
from hmmtorch.training.trainer import Trainer, trainer_for

_MAX_ITER = 1000  # If the user sets no limit.
_SCREENING_ITER = 25  # For each of the starts that are tried if n_init is not set.
_REVIVAL_ITERATIONS = 3  # Iterations for the likelihood to recover after reviving components.


@dataclass(frozen=True, kw_only=True)
class EM:
    """The settings of :func:`fit`, as an object that a recipe can hold.

    Attributes:
        max_iter, tol, method, initialization, smoothing: As for ``fit``.
        unconstrained_iter, n_init, parameters, prior: As for ``fit``.
    """

    max_iter: int | None = None
    tol: float = 1e-5
    method: str = "baum_welch"
    initialization: Initialization = Initialization()  # noqa: RUF009 (it is frozen)
    smoothing: DeletedInterpolation | None = None
    unconstrained_iter: int = 0
    n_init: int | None = None
    parameters: Sequence[str] | None = None
    prior: Prior | None = None

    def __post_init__(self) -> None:
        check_count("max_iter", self._limit, minimum=0)
        check_count("unconstrained_iter", self.unconstrained_iter, minimum=0)
        if self.n_init is not None:
            check_count("n_init", self.n_init)
        check_number("tol", self.tol)
        object.__setattr__(self, "parameters", parameter_groups.checked(self.parameters))
        if not isinstance(self.prior, Prior | None):
            raise InputError(f"prior must be a Prior, not {self.prior!r}.")
        check_choice("method", self.method, ("baum_welch", "viterbi", "variational"))
        if not isinstance(self.smoothing, DeletedInterpolation | None):
            raise InputError(f"smoothing must be a DeletedInterpolation, not {self.smoothing!r}.")

    @property
    def _limit(self) -> int:
        return _MAX_ITER if self.max_iter is None else self.max_iter

    def check(self, model: Any) -> None:
        """Raise ``InputError`` if these settings cannot train ``model``."""
        trainer = trainer_for(model)
        for name in ("smoothing", "prior", "unconstrained_iter", "parameters"):
            if getattr(self, name):
                trainer.require(name)
        if self.n_init not in (None, 1):
            trainer.require("n_init")
        if self.method == "variational":
            trainer.require("variational", 'method="variational"')
            check_variational(model, self.prior)
            if self.parameters or self.smoothing:
                raise InputError('method="variational" takes neither parameters nor smoothing.')
        if self.smoothing:
            check_discrete(model.emissions, "smoothing")
        if self.prior:
            self.prior.check(model)
        if self.n_init not in (None, 1) and model.initialized:
            raise InputError(
                f"n_init={self.n_init} needs an untrained model. Use n_init=1, or set "
                "model.initialized = False."
            )

    @torch.no_grad()
    def run(
        self,
        model: SequenceModel,
        batches: Batches,
        *,
        seed: int,
        progress: bool,
        resume: Path | None = None,
    ) -> History:
        """Train ``model`` in place on ``batches``. ``seed``, ``progress`` and ``resume`` are as for
        ``fit``."""
        self.check(model)
        trainer = self._trainer(model, progress=progress)
        trainer._resume = resume
        if batches.weights is not None:
            trainer.require("sequence_weights")
        batches = batches.with_rescaled_weights()
        model.eval()  # Dropout would break EM's monotonic likelihood.
        generator = torch.Generator().manual_seed(check_count("seed", seed, minimum=0) % 2**63)
        screens = not (self.n_init or model.initialized) and self._limit > _SCREENING_ITER
        if screens and (n_starts := trainer.n_starts(batches)) > 1:
            brief = replace(self, max_iter=_SCREENING_ITER, n_init=n_starts, smoothing=None)
            if bayesian := self.method == "variational":  # It is screened by plain EM.
                brief = replace(brief, method="baum_welch")
            history = brief._best_of_starts(model, batches, generator, progress)
            history, _ = self._train(trainer, batches, generator, None if bayesian else history)
        elif self.n_init not in (None, 1):
            history = self._best_of_starts(model, batches, generator, progress)
        else:
            history, _ = self._train(trainer, batches, generator)
        if self.max_iter is None and history and not history.converged:
            warnings.warn(
                f"EM had not converged to tol={self.tol:g} after {len(history)} iterations. Call "
                "fit again to go on, or set max_iter or a higher tol.",
                stacklevel=3,
            )
        if history.n_skipped:
            warnings.warn(
                f"{history.n_skipped} of {len(batches.lengths)} sequences were left out of "
                "training: they have no valid state path, so they are probably "
                f"{trainer.skip_reason()}.",
                stacklevel=4,
            )
        trainer.finish(batches)
        return history

    def _trainer(self, model: Any, **options: Any) -> Trainer[Any]:
        if self.method == "variational":
            return VariationalTrainer(model, self.prior, **options)
        return trainer_for(model, **options)

    def _has_converged(self, history: History) -> bool:
        gain = history[-1] - history[-2] if len(history) > 1 else math.inf
        # Under a prior, the likelihood alone may fall.
        return self.tol > 0 and (abs(gain) if self.prior else gain) < self.tol * history.n_frames

    def _best_of_starts(
        self, model: SequenceModel, batches: Batches, generator: torch.Generator, progress: bool
    ) -> History:
        """Keep the most likely of ``n_init`` runs. The first is the same as with ``n_init=1``."""

        def attempt(number: int) -> tuple[float, History, SequenceModel]:
            trial = self._trainer(copy.deepcopy(model), progress=progress, restart=number)
            with curves.stage(f"start {number + 1}"):
                history, assigned = self._train(trial, batches, generator)
            sums = trial.expect(assigned, False, "Comparing the starts")
            return float(sums["log_likelihood"]), history, trial.model

        _, history, best = max(map(attempt, range(self.n_init or 1)), key=lambda result: result[0])
        model.load_state_dict(best.state_dict())
        return history

    def _train(
        self,
        trainer: Trainer[Any],
        batches: Batches,
        generator: torch.Generator,
        history: History | None = None,
    ) -> tuple[History, Batches]:
        """Run EM once, continuing any ``history``. Also returns the batches, with the trainer's
        assignment of models."""
        history = history or History()
        model, groups = trainer.model, trainer.parameter_groups()
        selective = "parameters" in trainer.supports
        with train_only(model, trainable(model, groups, self.parameters) if selective else groups):
            batches = trainer.prepare(batches)
            if not model.initialized or (self._limit and not trainer.iterative):
                batches = trainer.initialize(batches, self.initialization, generator)
                if self.prior:
                    self.prior.place(model)
                if self.method == "variational" and self._limit > _SCREENING_ITER:
                    # States that still look alike would be emptied before they could differ.
                    plain = replace(self, method="baum_welch", max_iter=_SCREENING_ITER, tol=0.0)
                    plain._iterate(plain._trainer(model), batches, generator, History())
            if trainer.iterative:
                self._iterate(trainer, batches, generator, history)
            for _ in range(self.unconstrained_iter):
                free = batches.with_transcripts(None)
                self._maximize(trainer, trainer.expect(free, True, "Unconstrained decoding"))
            if self.smoothing:
                with restoring_frozen(model):
                    self.smoothing.run(model, batches, trainer.progress)
        return history, batches

    def _iterate(
        self, trainer: Trainer[Any], batches: Batches, generator: torch.Generator, history: History
    ) -> None:
        statistics, revives = None, not self.prior and trainer._may_revive()
        batches, counting = batches.for_many_passes(), self.tol > 0 and batches.all_states_known

        def expect() -> Statistics:
            limit = f" of {self.max_iter}" if self.max_iter else ""
            description = f"EM iteration {len(history) + 1}{limit}"
            return trainer.expect(batches, self.method == "viterbi", description)

        while len(history) < self._limit and not history.converged:
            revived = None
            if revives and statistics:
                revived = self._revive(trainer, statistics, expect, generator)
            statistics = revived or expect()
            history.record(*(statistics[x] for x in ("log_likelihood", "n_frames", "n_skipped")))
            if not history.n_frames:
                raise no_valid_path_error(trainer.skip_reason())
            # With every state known, the start is often the estimate already.
            before = [x.clone() for x in trainer.model.parameters()] if counting else []
            self._maximize(trainer, statistics)
            settled = counting and all(map(torch.allclose, before, trainer.model.parameters()))
            history.converged = not revived and (settled or self._has_converged(history))

    def _maximize(self, trainer: Trainer[Any], statistics: Statistics) -> None:
        with restoring_frozen(model := trainer.model):
            prior = None if self.method == "variational" else self.prior  # Its trainer adds it.
            trainer.update(prior.added_to(statistics, model) if prior else statistics)

    def _revive(
        self,
        trainer: Trainer[Any],
        before: Statistics,
        expect: Callable[[], Statistics],
        generator: torch.Generator,
    ) -> Statistics | None:
        """Revive dead components, and return the new statistics if the likelihood has not fallen.

        Otherwise restore the model, so that the likelihood stays monotonic.
        """
        saved = copy.deepcopy(trainer.model.state_dict())
        if not trainer.revive(before, generator):
            return None
        for _ in range(_REVIVAL_ITERATIONS):
            after = expect()
            if after["log_likelihood"] >= before["log_likelihood"]:
                return after
            self._maximize(trainer, after)
        trainer.model.load_state_dict(saved)
        return None
