"""The protocol through which ``fit`` and ``fit_discriminative`` train any family of models."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches, SequenceLoss
from hmmtorch.emissions import Statistics
from hmmtorch.errors import InputError
from hmmtorch.models import Decoder, SequenceModel
from hmmtorch.training import parameter_groups
from hmmtorch.training.passes import gather

M = TypeVar("M", bound=SequenceModel)

_TRAINERS: dict[type, type["Trainer[Any]"]] = {}

# Optional features: the models that support each, and what to use with the others.
_ABILITIES = {
    "discriminative": ("a model that compares hypotheses, such as a Recognizer", "Use fit"),
    "count_updates": ("an isolated-word Recognizer", "Use a gradient optimizer, such as Adam,"),
    "lattice_free": ("a LargeVocabularyTranscriber", "Leave it unset, or use BoostedMMI"),
    "inputs": ("an HMM", "Join them to the features"),
    "states": ("an HMM", "Use boundaries or phones"),
    "variational": ("an HMM", "Use a prior"),
    "MDI": ("an isolated-word Recognizer", "Use MMI"),
    "n_init": ("a model with a random initialisation, such as an HMM", "Use n_init=1"),
    "parameters": ("a model that EM updates in parts, such as an HMM", "Use parameters=None"),
    "prior": ("an HMM or a Recognizer", "Use prior=None"),
    "sequence_weights": ("an HMM, a Recognizer or a Transcriber", "Repeat the sequences"),
    "smoothing": ("a discrete or semi-continuous HMM or Recognizer", "Use smoothing=None"),
    "unconstrained_iter": ("a Transcriber of continuous speech", "Use max_iter"),
}


class Trainer(Generic[M]):
    """The steps with which ``fit`` and ``fit_discriminative`` train one family of models.

    ``class MyTrainer(Trainer, model=MyModel)`` registers a trainer for ``MyModel`` and its
    subclasses. Define :meth:`initialize`, :meth:`accumulate` and :meth:`update` for ``fit``, and
    :meth:`hypothesis_scores` for ``fit_discriminative``. The other methods have defaults.

    Args:
        model: The model to train, in place.
        progress: Show progress bars on a terminal.
        restart: Which of the ``n_init`` runs this is, from 0. Each should start differently.

    Attributes:
        supports: The optional features that the family has, among ``"discriminative"``,
            ``"n_init"``, ``"parameters"``, ``"sequence_weights"``, ``"states"`` and ``"inputs"``,
            and some that only built-in families can have. Using any other raises ``InputError``.
        iterative: If False, :meth:`initialize` is the whole of ``fit``.
        merges_steps: On a GPU, minibatches may be merged into larger ones with no loss of accuracy.
    """

    supports: ClassVar[set[str]] = {"discriminative", "n_init", "parameters"}
    iterative: ClassVar[bool] = True
    merges_steps: ClassVar[bool] = False
    _resume: Path | None = None  # A folder in which a long initialisation may save its stages.

    def __init_subclass__(cls, model: type[SequenceModel] | None = None) -> None:
        super().__init_subclass__()
        if model is not None:
            _TRAINERS[model] = cls

    def __init__(self, model: M, *, progress: bool = False, restart: int = 0) -> None:
        self.model, self.progress, self.restart = model, progress, restart

    def require(self, ability: str, name: str | None = None) -> None:
        """Raise ``InputError`` unless ``ability`` is in ``supports``. The message calls the feature
        ``name``, if that is given."""
        if ability not in self.supports:
            needed, advice = _ABILITIES[ability]
            got = type(self.model).__name__
            raise InputError(f"{name or ability} needs {needed}, but got {got}. {advice} instead.")

    def parameter_groups(self) -> dict[str, str]:
        """The group of each parameter, by its name. By default, as the model's modules declare."""
        return parameter_groups.declared(self.model)

    def skip_reason(self) -> str:
        """The likely reason that a sequence has no state path, to follow "they are probably"."""
        return "too short for the model. Use fewer states or allow skips"

    def n_starts(self, batches: Batches) -> int:
        """How many random starts ``fit`` tries briefly on ``batches``, if ``n_init`` is None."""
        return 1

    def prepare(self, batches: Batches) -> Batches:
        """Check all the training ``batches`` before ``fit`` starts. Return those to train on."""
        return batches

    def initialize(self, batches: Batches, options: Any, generator: torch.Generator) -> Batches:
        """Set an untrained model's initial parameters, and return the batches to train on.

        Args:
            batches: All the training data.
            options: The ``Initialization`` that ``fit`` was given.
            generator: The seeded CPU generator for any random choice.
        """
        raise NotImplementedError

    def accumulate(self, batch: Batch, best_path: bool) -> Statistics:
        """The E-step on one batch: sufficient statistics for :meth:`update`, with the total
        ``log_likelihood``, its ``n_frames``, and ``n_skipped``, the sequences with no valid path.

        Args:
            batch: Padded sequences.
            best_path: Count along the Viterbi path only.
        """
        raise NotImplementedError

    def expect(self, batches: Batches, best_path: bool, description: str) -> Statistics:
        """The whole E-step. By default, the sum of :meth:`accumulate` over all processes.

        Args:
            batches: All the training data.
            best_path: Count along the Viterbi path only.
            description: The progress bar's title.
        """
        accumulate = functools.partial(self.accumulate, best_path=best_path)
        return gather(batches, accumulate, description, self.progress)

    def update(self, statistics: Statistics) -> None:
        """The M-step: set the parameters in place, from the ``statistics`` of :meth:`expect`."""
        raise NotImplementedError

    def revive(self, statistics: Statistics, generator: torch.Generator) -> bool:
        """Re-initialise any dead mixture components, and return whether there were any.

        Args:
            statistics: The result of the last E-step.
            generator: The seeded CPU generator for any random choice.
        """
        return False

    def _may_revive(self) -> bool:
        return type(self).revive is not Trainer.revive

    def hypothesis_scores(self, batch: Batch) -> Tensor:
        """Differentiable log scores ``(B, hypotheses)`` for a discriminative objective. By default,
        the result of ``model.hypothesis_scores``.

        Args:
            batch: Padded sequences. Its ``targets`` are the columns of the true hypotheses.
        """
        return cast(Decoder, self.model).hypothesis_scores(batch)

    @contextmanager
    def discriminating(self, scoring: str | None) -> Iterator[None]:
        """A context manager around the epochs of ``fit_discriminative``.

        Args:
            scoring: ``"forward"`` or ``"viterbi"``, to use within it, or None for the model's.
        """
        yield

    def _scored_by(self, scoring: str | None) -> M:
        """The model to train, or one with the same parameters that has this ``scoring``."""
        return self.model

    def _sequence_losses(
        self, parts: list[Batches], frame_boost: float | None, feature_noise: float | None
    ) -> Sequence[SequenceLoss | None]:
        """The loss to attach to each of ``parts``, the training data and any held-out data. It is
        None where the model's own hypotheses are enough."""
        return [None] * len(parts)

    def finish(self, batches: Batches) -> None:
        """Fit what depends on the trained parameters, such as a rejector, after either loop.

        Args:
            batches: The training data, without any augmented copies.
        """


def trainer_for(model: Any, **options: bool) -> Trainer[Any]:
    """The trainer of the model's nearest registered class. ``options`` are its constructor's."""
    for cls in type(model).__mro__:
        if cls in _TRAINERS:
            return _TRAINERS[cls](model, **options)
    raise InputError(
        f"model must be an hmmtorch model, such as an HMM, not {type(model).__name__}. A new "
        "family of models needs a subclass of hmmtorch.Trainer."
    )
