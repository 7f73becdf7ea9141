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
from hmmtorch.models import (
    Classifier,
    Estimable,
    Model,
    Recognizer,
    SequenceModel,
    TemplateRecognizer,
    TemplateTranscriber,
    Transcriber,
)
from hmmtorch.training import word_clusters
from hmmtorch.training.calibration import calibrate
from hmmtorch.training.diphones import resegment, start_templates
from hmmtorch.training.initialization import Initialization
from hmmtorch.training.passes import gather
from hmmtorch.training.smoothing import DeletedInterpolation, check_table
from hmmtorch.training.starting import without_gaps
from hmmtorch.training.templates import choose_templates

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


def _check_labels(model: SequenceModel, batches: Batches) -> None:
    if not isinstance(model, Classifier):
        return
    if batches.targets is None:
        raise InputError("Training a Recognizer needs labels, one for each sequence.")
    missing = set(range(len(model.labels))) - set(batches.targets.tolist())
    if missing and not (model.initialized and isinstance(model, Model)):
        raise InputError(f"The label {model.labels[min(missing)]!r} has no training sequence.")


def _misfit(model: Estimable) -> str:
    if isinstance(model, Transcriber):
        return "too short for their transcripts"
    if isinstance(model, Model) and model.transitions.durations:
        return "too short or too long for the model. Check min_duration and max_duration"
    return "too short for the model. Use fewer states or allow skips"


def _check_every_word_was_seen(model: Recognizer, statistics: Statistics) -> None:
    unseen = (statistics["transitions"]["start"].sum(1) == 0).nonzero().flatten().tolist()
    if unseen:
        raise InputError(
            "Every training sequence of the label "
            f"{model.labels[unseen[0] // model.models_per_word]!r} is {_misfit(model)}."
        )


def _revive(
    model: Estimable,
    before: Statistics,
    expect: Callable[[], Statistics],
    generator: torch.Generator,
) -> Statistics | None:
    """Revive dead components, and return the new statistics if the likelihood has not fallen.

    Otherwise put the model back, so that EM's guarantee holds.
    """
    saved = copy.deepcopy(model.state_dict())
    if not model.emissions.revive(model.pooled(before["emissions"]), generator):
        return None
    model.share_silence()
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
    smoothing: DeletedInterpolation | None = None
    unconstrained_iter: int = 0

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter, minimum=0)
        check_count("unconstrained_iter", self.unconstrained_iter, minimum=0)
        check_number("tol", self.tol)
        check_choice("method", self.method, ("baum_welch", "viterbi"))
        if not isinstance(self.smoothing, DeletedInterpolation | None):
            raise InputError(f"smoothing must be a DeletedInterpolation, not {self.smoothing!r}.")

    @torch.no_grad()
    def run(self, model: SequenceModel, batches: Batches, *, seed: int, progress: bool) -> History:
        _check_labels(model, batches)
        model.eval()  # Dropout would break EM's guarantee.
        if self.smoothing:
            check_table(model.emissions if isinstance(model, Model) else model, "smoothing")
        generator = torch.Generator().manual_seed(check_count("seed", seed, minimum=0) % 2**63)
        history = History()
        if self.unconstrained_iter and not isinstance(model, Transcriber):
            raise InputError("unconstrained_iter is for continuous speech.")
        if isinstance(model, Estimable):
            history = self._train(model, batches, generator, progress)
        elif isinstance(model, TemplateTranscriber):
            history = self._train_templates(model, batches, progress)
        elif isinstance(model, TemplateRecognizer) and (self.max_iter or not model.initialized):
            choose_templates(model, batches, generator, progress)
        if isinstance(model, Classifier):
            calibrate(model, batches, progress=progress)
        return history

    def _has_settled(self, history: History) -> bool:
        gain = history[-1] - history[-2] if len(history) > 1 else math.inf
        return self.tol > 0 and gain < self.tol * history.n_frames

    def _train_templates(
        self, model: TemplateTranscriber, batches: Batches, progress: bool
    ) -> History:
        history = History()
        marked = [tuple(span.label for span in spans) or None for spans in batches.phones]
        for index, words in enumerate(marked):
            model.check_transcript(words or (), f"sequences[{index}]")
        if not model.initialized:
            start_templates(model, batches, progress)
        if batches.transcripts is None and any(marked):
            batches = batches.with_transcripts(marked)
        while len(history) < self.max_iter and not history.converged:
            score, used = resegment(model, batches, progress)
            history.append(score)
            history.n_frames, history.n_skipped = int(batches.lengths[used].sum()), int(sum(~used))
            if not history.n_frames:
                raise InputError("No path through its transcript explains any training sequence.")
            history.converged = self._has_settled(history)
        _warn_of_skipped(history, batches, "too short or too long for their transcripts")
        return history

    def _train(
        self, model: Estimable, batches: Batches, generator: torch.Generator, progress: bool
    ) -> History:
        history = History()

        def expect() -> Statistics:
            accumulate = functools.partial(model.accumulate, best_path=self.method == "viterbi")
            description = f"EM iteration {len(history) + 1} of {self.max_iter}"
            return gather(batches, accumulate, description, progress)

        if isinstance(model, Transcriber):
            model.hear({word for words in batches.transcripts or () for word in words or ()})
        model.share_silence()
        if fresh := not model.initialized:
            complete = (
                batches if model.missing == "error" else without_gaps(model.emissions, batches)
            )
            owners = self.initialization.run(model, complete, generator, progress).targets
            batches = batches if owners is batches.targets else batches.with_targets(owners)
        elif isinstance(model, Recognizer) and model.models_per_word > 1:
            batches = word_clusters.by_likelihood(model, batches)
        statistics = None
        while len(history) < self.max_iter and not history.converged:
            revived = statistics and _revive(model, statistics, expect, generator)
            statistics = revived or expect()
            _record(model, history, statistics)
            if fresh and len(history) == 1 and isinstance(model, Recognizer):
                _check_every_word_was_seen(model, statistics)
            model.update(statistics)
            history.converged = not revived and self._has_settled(history)
        for _ in range(self.unconstrained_iter):
            decode = functools.partial(model.accumulate, best_path=True)
            model.update(
                gather(batches.with_transcripts(None), decode, "Decoding freely", progress)
            )
        if self.smoothing and isinstance(model, Model):
            self.smoothing.run(model, batches, progress)
        _warn_of_skipped(history, batches, _misfit(model))
        return history


def _warn_of_skipped(history: History, batches: Batches, misfit: str) -> None:
    if history.n_skipped:
        warnings.warn(
            f"{history.n_skipped} of {len(batches.lengths)} sequences were left out of "
            f"training: no path explains them, so they are probably {misfit}.",
            stacklevel=6,
        )


def _record(model: Estimable, history: History, statistics: Statistics) -> None:
    history.append(float(statistics["log_likelihood"]))
    history.n_frames = int(statistics["n_frames"])
    history.n_skipped = int(statistics["n_skipped"])
    if math.isnan(history[-1]):
        raise InputError("The log likelihood is NaN: the data or the model holds NaN or infinity.")
    if not history.n_frames:
        raise InputError(
            f"No path explains any training sequence. They may all be {_misfit(model)}."
        )
    log.debug("EM iteration %d: %.4f a frame", len(history), history[-1] / history.n_frames)


def fit(
    model: SequenceModel,
    sequences: Sequences,
    labels: Sequence[Any] | None = None,
    *,
    max_iter: int = EM.max_iter,
    tol: float = EM.tol,
    method: str = EM.method,
    initialization: Initialization = EM.initialization,
    smoothing: DeletedInterpolation | None = None,
    speakers: Sequence[Any] | None = None,
    boundaries: Sequence[Sequence[int] | None] | None = None,
    phones: Sequence[Sequence[Any] | None] | None = None,
    unconstrained_iter: int = 0,
    seed: int = 0,
    progress: bool = True,
    distributed: bool = False,
) -> History:
    """Train an HMM, a Transcriber, or all the words of a Recognizer at once, by maximum likelihood.

    A recognizer's duration terms and rejector are then fitted, even with ``max_iter=0``. A
    ``TemplateRecognizer`` gets its templates, and the history is empty.

    Args:
        sequences: A list of ``(T, D)`` arrays or tensors, of any lengths.
        labels: For a Recognizer, each sequence's label. For a Transcriber, its transcript, or None
            to let it pass through any sequence of units.
        max_iter: The most iterations of EM.
        tol: Stop when the log likelihood gains less than this for each frame. 0 never stops.
        method: ``"baum_welch"``, or ``"viterbi"`` to count along the best paths only.
        initialization: How to start, if the model is not yet ``initialized``.
        smoothing: For tables of symbols or codes.
        speakers: Each sequence's. Smoothing deletes whole speakers, and a codebook may start from
            the first one.
        boundaries: For each sequence, None or the frame at which each state after the first
            starts. A left-to-right model that has any starts from those, not from equal segments.
        phones: For a phoneme codebook or diphone templates: for each sequence, None or a list of
            ``(phone, first frame, end frame)``.
        unconstrained_iter: A Transcriber then re-trains this often on its own decoding into any
            sequence of units, with no regard to the transcripts (Juang and Rabiner, section 4.1).
        progress: Show progress bars on a terminal.
        distributed: Share the work among the processes of torch's default group. Each must pass
            the same model and the same data.

    Returns:
        The log likelihood at the start of each iteration, which never falls. The score of
        diphone templates may, since their segments are weighted.
    """
    em = EM(
        max_iter=max_iter,
        tol=tol,
        method=method,
        initialization=initialization,
        smoothing=smoothing,
        unconstrained_iter=unconstrained_iter,
    )
    team = Team.current() if distributed else ALONE
    marks = {"speakers": speakers, "boundaries": boundaries, "phones": phones}
    batches = model.batches(sequences, labels, team=team, **marks)
    return em.run(model, batches, seed=seed, progress=progress)
