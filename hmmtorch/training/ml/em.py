"""Maximum likelihood by expectation-maximisation."""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from hmmtorch import curves
from hmmtorch.batching.batches import Batches
from hmmtorch.emissions import Statistics
from hmmtorch.errors import InputError, check_choice, check_count, check_number
from hmmtorch.models import (
    HMM,
    Classifier,
    Estimable,
    HMMStack,
    Recognizer,
    SequenceModel,
    TemplateRecognizer,
    TemplateTranscriber,
    Transcriber,
)
from hmmtorch.training import parameter_groups
from hmmtorch.training.history import History
from hmmtorch.training.ml.initialization import Initialization
from hmmtorch.training.ml.priors import Prior
from hmmtorch.training.ml.smoothing import DeletedInterpolation, check_table
from hmmtorch.training.parameter_groups import holding_frozen, movable, only
from hmmtorch.training.passes import gather
from hmmtorch.training.templates.diphones import resegment, start_templates
from hmmtorch.training.templates.words import choose_templates
from hmmtorch.training.words import clusters as word_clusters
from hmmtorch.training.words.calibration import calibrate

_REVIVAL_TRIAL = 3  # Iterations in which revived components must pay for themselves.


def _check_labels(model: SequenceModel, batches: Batches) -> None:
    if not isinstance(model, Classifier):
        return
    if batches.targets is None:
        raise InputError("Training a Recognizer needs labels, one for each sequence.")
    counted = batches.targets if batches.weights is None else batches.targets[batches.weights > 0]
    missing = set(range(len(model.labels))) - set(counted.tolist())
    if missing and not (model.initialized and isinstance(model, HMMStack)):
        raise InputError(f"The label {model.labels[min(missing)]!r} has no training sequence.")


def _misfit(model: SequenceModel) -> str:
    if isinstance(model, TemplateTranscriber):
        return "too short or too long for their transcripts"
    if isinstance(model, Transcriber):
        return "too short for their transcripts"
    if isinstance(model, HMMStack) and model.transitions.durations:
        return "too short or too long for the model. Check min_duration and max_duration"
    if isinstance(model, HMMStack) and model.transitions.final.all():
        return "impossible for the emissions, as a symbol of probability 0 is"
    return "too short for the model. Use fewer states or allow skips"


def _nothing_fits(model: SequenceModel) -> InputError:
    return InputError(f"No path explains any training sequence. They may all be {_misfit(model)}.")


def _check_lengths(model: HMMStack, batches: Batches) -> None:
    """Before a model that is far too large has spent minutes on its start."""
    for batch in batches.of(np.arange(len(batches.lengths))):
        owners = torch.zeros_like(batch.lengths) if batch.targets is None else batch.targets
        if (
            model.transitions.log_reach(owners * model.models_per_word, batch.lengths)
            .isfinite()
            .any()
        ):
            return
    raise _nothing_fits(model)


def _check_every_word_was_seen(model: Recognizer, statistics: Statistics) -> None:
    unseen = (statistics["transitions"]["start"].sum(1) == 0).nonzero().flatten().tolist()
    if unseen:
        raise InputError(
            "Every training sequence of the label "
            f"{model.labels[unseen[0] // model.models_per_word]!r} is {_misfit(model)}."
        )


@dataclass(frozen=True, kw_only=True)
class EM:
    """The settings of :func:`fit`, as an object that a recipe can hold."""

    max_iter: int = 20
    tol: float = 1e-5
    method: str = "baum_welch"
    initialization: Initialization = Initialization()  # noqa: RUF009 (it is frozen)
    smoothing: DeletedInterpolation | None = None
    unconstrained_iter: int = 0
    n_init: int = 1
    parameters: Sequence[str] | None = None
    prior: Prior | None = None

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter, minimum=0)
        check_count("unconstrained_iter", self.unconstrained_iter, minimum=0)
        check_count("n_init", self.n_init)
        check_number("tol", self.tol)
        object.__setattr__(self, "parameters", parameter_groups.checked(self.parameters))
        if not isinstance(self.prior, Prior | None):
            raise InputError(f"prior must be a Prior, not {self.prior!r}.")
        check_choice("method", self.method, ("baum_welch", "viterbi"))
        if not isinstance(self.smoothing, DeletedInterpolation | None):
            raise InputError(f"smoothing must be a DeletedInterpolation, not {self.smoothing!r}.")

    def check(self, model: SequenceModel) -> None:
        """Refuse a model that these settings do not suit, before any time is spent on it."""
        if self.smoothing:
            check_table(model.emissions if isinstance(model, HMMStack) else model, "smoothing")
        if self.prior:
            self.prior.check(model)
        if self.unconstrained_iter and not isinstance(model, Transcriber):
            raise InputError("unconstrained_iter is for continuous speech.")
        if self.parameters and not isinstance(model, Estimable):
            raise InputError("Templates are made whole, so parameters must be left unset.")
        if self.n_init > 1 and (isinstance(model, Transcriber) or not isinstance(model, Estimable)):
            raise InputError(f"A {type(model).__name__} has just one start, so n_init must be 1.")
        if self.n_init > 1 and model.initialized:
            raise InputError("n_init is for an untrained model. Set model.initialized = False.")

    @torch.no_grad()
    def run(self, model: SequenceModel, batches: Batches, *, seed: int, progress: bool) -> History:
        self.check(model)
        _check_labels(model, batches)
        if batches.weights is not None and not isinstance(model, Estimable):
            raise InputError("Templates take no sequence_weights.")
        if isinstance(model, HMM) and len(batches.lengths) > 1 == batches.lengths.max():
            warnings.warn("Every sequence has one frame. For one sequence, pass [X].", stacklevel=4)
        batches = batches.weighed_by_label()
        model.eval()  # Dropout would break EM's guarantee.
        generator = torch.Generator().manual_seed(check_count("seed", seed, minimum=0) % 2**63)
        history = History()
        if isinstance(model, Estimable) and self.n_init > 1:
            history = self._best_of_starts(model, batches, generator, progress)
        elif isinstance(model, Estimable):
            history, _ = self._train(model, batches, generator, progress)
        elif isinstance(model, TemplateTranscriber):
            history = self._train_templates(model, batches, progress)
        elif isinstance(model, TemplateRecognizer) and (self.max_iter or not model.initialized):
            choose_templates(model, batches, generator, progress)
        if history.n_skipped:
            warnings.warn(
                f"{history.n_skipped} of {len(batches.lengths)} sequences were left out of "
                f"training: no path explains them, so they are probably {_misfit(model)}.",
                stacklevel=4,
            )
        if isinstance(model, Classifier):
            calibrate(model, batches, progress=progress)
        return history

    def _has_settled(self, history: History) -> bool:
        gain = history[-1] - history[-2] if len(history) > 1 else math.inf
        # Under a prior, the likelihood alone may fall.
        return self.tol > 0 and (abs(gain) if self.prior else gain) < self.tol * history.n_frames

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
            if not used.any():
                raise InputError("No path through its transcript explains any training sequence.")
            history.record(score, batches.lengths[used].sum(), sum(~used))
            history.converged = self._has_settled(history)
        return history

    def _best_of_starts(
        self, model: Estimable, batches: Batches, generator: torch.Generator, progress: bool
    ) -> History:
        """The first start is the one that a single run makes."""

        def attempt(number: int) -> tuple[float, History, Estimable]:
            trial = copy.deepcopy(model)
            with curves.stage(f"start {number + 1}"):
                history, own = self._train(trial, batches, generator, progress, rough=number > 0)
            sums = gather(own, trial.accumulate, "Comparing the starts", progress)
            return float(sums["log_likelihood"]), history, trial

        _, history, best = max(map(attempt, range(self.n_init)), key=lambda result: result[0])
        model.load_state_dict(best.state_dict())
        return history

    def _train(
        self,
        model: Estimable,
        batches: Batches,
        generator: torch.Generator,
        progress: bool,
        *,
        rough: bool = False,
    ) -> tuple[History, Batches]:
        """Also gives the batches, with the model that owns each sequence as its target."""
        moving = movable(model, self.parameters)
        if isinstance(model, Transcriber):
            model.hear({word for words in batches.transcripts or () for word in words or ()})
        model.share_silence()
        if fresh := not model.initialized:
            if isinstance(model, HMMStack) and not model.transitions.final.all():
                _check_lengths(model, batches)
            # Emissions have no values to keep yet.
            unset = [name for name, _ in model.named_parameters() if "emissions." in name]
            with only(model, {*moving, *unset}), holding_frozen(model):
                batches = self.initialization.run(model, batches, generator, progress, rough=rough)
            if self.prior:
                self.prior.place(model)
        elif isinstance(model, Recognizer) and model.models_per_word > 1:
            batches = word_clusters.by_likelihood(model, batches)
        with only(model, moving):
            history = self._iterate(model, batches, generator, progress, fresh)
            for _ in range(self.unconstrained_iter):
                decode = functools.partial(model.accumulate, best_path=True)
                free = batches.with_transcripts(None)
                self._maximize(model, gather(free, decode, "Decoding freely", progress))
            if self.smoothing and isinstance(model, HMMStack):
                with holding_frozen(model):
                    self.smoothing.run(model, batches, progress)
        return history, batches

    def _iterate(
        self,
        model: Estimable,
        batches: Batches,
        generator: torch.Generator,
        progress: bool,
        fresh: bool,
    ) -> History:
        history, statistics = History(), None
        may_split = not self.prior and all(x.requires_grad for x in model.emissions.parameters())

        def expect() -> Statistics:
            accumulate = functools.partial(model.accumulate, best_path=self.method == "viterbi")
            description = f"EM iteration {len(history) + 1} of {self.max_iter}"
            return gather(batches, accumulate, description, progress)

        while len(history) < self.max_iter and not history.converged:
            revived = (
                statistics and may_split and self._revive(model, statistics, expect, generator)
            )
            statistics = revived or expect()
            history.record(*(statistics[x] for x in ("log_likelihood", "n_frames", "n_skipped")))
            if not history.n_frames:
                raise _nothing_fits(model)
            if fresh and len(history) == 1 and isinstance(model, Recognizer):
                _check_every_word_was_seen(model, statistics)
            self._maximize(model, statistics)
            history.converged = not revived and self._has_settled(history)
        return history

    def _maximize(self, model: Estimable, statistics: Statistics) -> None:
        with holding_frozen(model):
            model.update(self.prior.added_to(statistics, model) if self.prior else statistics)

    def _revive(
        self,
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
            self._maximize(model, after)
        model.load_state_dict(saved)
        return None
