"""Maximum likelihood by expectation-maximisation."""

import copy
import functools
import logging
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from hmmtorch.data.batching import Batches, Sequences
from hmmtorch.distributed import ALONE, Team
from hmmtorch.emissions import Statistics
from hmmtorch.errors import InputError, check_choice, check_count, check_number
from hmmtorch.models import Model, Recognizer
from hmmtorch.training.initialization import Initialization
from hmmtorch.training.passes import gather

log = logging.getLogger(__name__)

_REVIVAL_TRIAL = 3  # Iterations in which revived components must pay for themselves.


class History(list[float]):
    """The data's total log likelihood at the start of each iteration of EM.

    Attributes:
        converged: Whether EM stopped before ``max_iter``.
        n_frames: The frames in the total.
        n_skipped: The sequences left out of it, because no path of their model explains them.
    """

    converged: bool = False
    n_frames: int = 0
    n_skipped: int = 0


def _check_labels(model: Model, batches: Batches) -> None:
    if not isinstance(model, Recognizer):
        return
    if batches.targets is None:
        raise InputError("Training a Recognizer needs labels, one for each sequence.")
    missing = set(range(len(model.labels))) - set(batches.targets.tolist())
    if missing and not model.initialized:
        raise InputError(f"The label {model.labels[min(missing)]!r} has no training sequence.")


def _check_every_word_was_seen(model: Model, statistics: Statistics) -> None:
    unseen = (statistics["transitions"]["start"].sum(1) == 0).nonzero().flatten().tolist()
    if unseen and isinstance(model, Recognizer):
        raise InputError(
            f"Every training sequence of the label {model.labels[unseen[0]]!r} is too short for "
            "its model. Use fewer states or allow skips."
        )


def _revive(
    model: Model, before: Statistics, expect: Callable[[], Statistics], generator: torch.Generator
) -> Statistics | None:
    """Revive dead components, and return the new statistics if the likelihood has not fallen.

    Otherwise put the model back, so that EM's guarantee holds.
    """
    saved = copy.deepcopy(model.state_dict())
    if not model.emissions.revive(before["emissions"], generator):
        return None
    for _ in range(_REVIVAL_TRIAL):
        after = expect()
        if after["log_likelihood"] >= before["log_likelihood"]:
            return after
        model.update(after)
    model.load_state_dict(saved)
    return None


@dataclass(frozen=True, kw_only=True)
class EM:
    """The settings of :func:`fit`, as an object that a recipe can hold."""

    max_iter: int = 20
    tol: float = 1e-5
    method: str = "baum_welch"
    initialization: Initialization = Initialization()  # noqa: RUF009 (it is frozen)

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter, minimum=0)
        check_number("tol", self.tol)
        check_choice("method", self.method, ("baum_welch", "viterbi"))

    @torch.no_grad()
    def run(self, model: Model, batches: Batches, *, seed: int, progress: bool) -> History:
        _check_labels(model, batches)
        generator = torch.Generator().manual_seed(check_count("seed", seed, minimum=0) % 2**63)
        history = History()

        def expect() -> Statistics:
            accumulate = functools.partial(model.accumulate, best_path=self.method == "viterbi")
            description = f"EM iteration {len(history) + 1} of {self.max_iter}"
            return gather(batches, accumulate, description, progress)

        if fresh := not model.initialized:
            self.initialization.run(model, batches, generator, progress)
        statistics = None
        while len(history) < self.max_iter and not history.converged:
            revived = statistics and _revive(model, statistics, expect, generator)
            statistics = revived or expect()
            _record(history, statistics)
            if fresh and len(history) == 1:
                _check_every_word_was_seen(model, statistics)
            model.update(statistics)
            gain = history[-1] - history[-2] if len(history) > 1 else math.inf
            history.converged = not revived and self.tol > 0 and gain < self.tol * history.n_frames
        if history.n_skipped:
            warnings.warn(
                f"{history.n_skipped} of {len(batches.lengths)} sequences were left out of "
                "training: no path explains them, so they are probably too short for the model.",
                stacklevel=4,
            )
        return history


def _record(history: History, statistics: Statistics) -> None:
    history.append(float(statistics["log_likelihood"]))
    history.n_frames = int(statistics["n_frames"])
    history.n_skipped = int(statistics["n_skipped"])
    if math.isnan(history[-1]):
        raise InputError("The log likelihood is NaN: the data or the model holds NaN or infinity.")
    if not history.n_frames:
        raise InputError(
            "No path of the model explains any training sequence. With a forced end they may all "
            "be too short: use fewer states or allow skips."
        )
    log.debug("EM iteration %d: %.4f a frame", len(history), history[-1] / history.n_frames)


def fit(
    model: Model,
    sequences: Sequences,
    labels: Sequence[Any] | None = None,
    *,
    max_iter: int = EM.max_iter,
    tol: float = EM.tol,
    method: str = EM.method,
    initialization: Initialization = EM.initialization,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = False,
) -> History:
    """Train an HMM, or all the words of a Recognizer at once, by maximum likelihood.

    Args:
        sequences: A list of ``(T, D)`` arrays or tensors, of any lengths.
        labels: For a Recognizer, each sequence's label.
        max_iter: The most iterations of EM.
        tol: Stop when the log likelihood gains less than this for each frame. 0 never stops.
        method: ``"baum_welch"``, or ``"viterbi"`` to count along the best paths only.
        initialization: How to start, if the model is not yet ``initialized``.
        progress: Show progress bars on a terminal.
        distributed: Share the work among the processes of torch's default group. Each must pass
            the same model and the same data.

    Returns:
        The log likelihood at the start of each iteration, which never falls.
    """
    em = EM(max_iter=max_iter, tol=tol, method=method, initialization=initialization)
    batches = model.batches(sequences, labels, team=Team.current() if distributed else ALONE)
    return em.run(model, batches, seed=seed, progress=progress)
