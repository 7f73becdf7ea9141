"""The base trainer for models with an emission module, and the trainers of HMMs."""

import warnings
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.devices import to_device
from hmmtorch.emissions import (
    Autoregressive,
    Emission,
    GaussianMixture,
    PhonemeQuantized,
    Statistics,
)
from hmmtorch.errors import InputError
from hmmtorch.models import HMM, Estimable, HMMStack, SecondOrderHMM
from hmmtorch.models.transitions import InputTransitions
from hmmtorch.training.ml import first_estimates
from hmmtorch.training.ml.initialization import Initialization
from hmmtorch.training.ml.segmental import InitializationSteps
from hmmtorch.training.ml.smoothing import check_discrete
from hmmtorch.training.parameter_groups import restoring_frozen, train_only
from hmmtorch.training.trainer import Trainer

E = TypeVar("E", bound=Estimable)
S = TypeVar("S", bound=HMMStack)

_MOST_STARTS = 8
_SCREENED_CELLS = 1 << 22  # Frames times states, over all the starts.


def no_valid_path_error(reason: str) -> InputError:
    return InputError(f"No training sequence has a valid state path. They may all be {reason}.")


class EmissionTrainer(Trainer[E]):
    """For a model whose E-step and M-step are its own ``accumulate`` and ``update``."""

    def prepare(self, batches: Batches) -> Batches:
        self.model.share_silence()
        return batches

    def initialize(
        self, batches: Batches, options: Initialization, generator: torch.Generator
    ) -> Batches:
        model, complete = self.model, batches
        if model.missing != "error":
            complete = first_estimates.impute_missing(model.emissions, batches)
        # Frozen emissions are initialised too, but for any part that already has values to keep.
        unset = {*model.emissions.parameters()}
        for part in model.emissions.modules():
            if isinstance(part, Emission) and part.initialized:
                unset -= {*part.parameters()}
        free = {name for name, x in model.named_parameters() if x.requires_grad or x in unset}
        with train_only(model, free), restoring_frozen(model):
            return batches.with_models(self._start(complete, options, generator).models)

    def accumulate(self, batch: Batch, best_path: bool) -> Statistics:
        return self.model.accumulate(batch, best_path=best_path)

    def update(self, statistics: Statistics) -> None:
        self.model.update(statistics)

    def revive(self, statistics: Statistics, generator: torch.Generator) -> bool:
        emissions = self.model.emissions
        free = all(parameter.requires_grad for parameter in emissions.parameters())
        revived = free and emissions.revive(self.model.pooled(statistics["emissions"]), generator)
        if revived:
            self.model.share_silence()
        return revived

    def _may_revive(self) -> bool:
        emissions = self.model.emissions
        single = type(emissions) is GaussianMixture and emissions.n_components == 1
        inherited = type(self).revive is EmissionTrainer.revive
        return not (inherited and (single or type(emissions).revive is Emission.revive))

    def _start(
        self, batches: Batches, options: Initialization, generator: torch.Generator
    ) -> Batches:
        """:meth:`initialize`, given data with no missing values."""
        raise NotImplementedError

    def _reset(self, batches: Batches, n_frames: int, generator: torch.Generator) -> None:
        """Flat start: give every state the distribution of all the data."""
        emissions: Any = self.model.emissions
        everything = np.arange(len(batches.lengths))
        if any(isinstance(part, PhonemeQuantized) for part in emissions.modules()):
            emissions.preview_phones(first_estimates.phone_frames(batches))
        previews = type(emissions).preview is not Emission.preview
        if previews and not isinstance(emissions, PhonemeQuantized):
            emissions.preview(first_estimates.preview_frames(batches, n_frames))
        emissions.reset(first_estimates.sample_frames(batches, everything, n_frames, generator))


class HMMTrainer(EmissionTrainer[S], model=HMMStack):
    """For one HMM, or several that are stacked."""

    supports: ClassVar = {"n_init", "parameters", "prior", "sequence_weights", "smoothing"}

    def skip_reason(self) -> str:
        if self.model.transitions.durations:
            return "too short or too long for the model. Check min_duration and max_duration"
        if self.model.transitions.final.all():
            return "impossible under the emissions, for example through a symbol of probability 0"
        return super().skip_reason()

    def n_starts(self, batches: Batches) -> int:
        # A left-to-right start is hardly random, and each word of a stack would need its own best.
        if self.model.transitions.width or self.model.emissions.n_models > 1:
            return 1
        cells = int(batches.lengths.sum()) * self.model.emissions.n_states
        return min(_MOST_STARTS, _SCREENED_CELLS // cells)

    def prepare(self, batches: Batches) -> Batches:
        if batches.targets is None and len(batches.lengths) > 1 == batches.lengths.max():
            warnings.warn("Every sequence has one frame. For one sequence, pass [X].", stacklevel=6)
        return super().prepare(batches)

    def _start(
        self, batches: Batches, options: Initialization, generator: torch.Generator
    ) -> Batches:
        model, emissions = self.model, self.model.emissions
        self._check_start(batches, options)
        self._reset(batches, options.n_sampled_frames, generator)
        model.share_silence()
        steps = InitializationSteps(options, model, generator, self.progress, self.restart)
        batches = self._assign_models(batches, steps)
        # Segment before splitting, or a second component would model a neighbour state's frames.
        steps.start(batches)
        while emissions.grow(generator):
            model.share_silence()
            grow = steps.segmental_kmeans if options.mixtures == "kmeans" else steps.baum_welch
            grow(batches, options.growth_iter)
        model.initialized = True
        return batches

    def _assign_models(self, batches: Batches, steps: InitializationSteps) -> Batches:
        """Choose the stacked model that each sequence trains."""
        return batches

    def _check_start(self, batches: Batches, options: Initialization) -> None:
        """Raise now for what would otherwise fail minutes into the initialisation."""
        emissions, transitions = self.model.emissions, self.model.transitions

        def possible(batch: Batch) -> bool:
            models = torch.zeros_like(batch.lengths) if batch.models is None else batch.models
            return bool(transitions.log_end_probability(models, batch.lengths).isfinite().any())

        everything = np.arange(len(batches.lengths))
        if not (transitions.final.all() or any(map(possible, batches.of(everything)))):
            raise no_valid_path_error(self.skip_reason())
        kind = type(emissions)
        if options.histogram_bins and kind is not GaussianMixture:
            raise InputError(f"histogram_bins is for Gaussians, not {kind.__name__}.")
        if options.min_distance and kind.sample is Emission.sample:
            raise InputError(f"{kind.__name__} cannot be sampled, so min_distance must be 0.")
        if options.acceptance_factor:
            check_discrete(emissions, "acceptance_factor", hard=True)
        if transitions.width is None and any(x is not None for x in batches.boundaries or ()):
            raise InputError("boundaries needs a left-to-right model. Use boundaries=None.")


class SingleHMMTrainer(HMMTrainer[HMM], model=HMM):
    supports: ClassVar = HMMTrainer.supports | {"states", "inputs", "variational"}

    def n_starts(self, batches: Batches) -> int:
        return 1 if batches.all_states_known else super().n_starts(batches)

    def expect(self, batches: Batches, best_path: bool, description: str) -> Statistics:
        return super().expect(batches, best_path or batches.all_states_known, description)

    def prepare(self, batches: Batches) -> Batches:
        graph, lagged = self.model.transitions, self.model.emissions
        if isinstance(lagged, Autoregressive) and batches.lengths.max() <= lagged.left_context:
            held = f"{'hold_back' if lagged.hold_back else 'order'} of {lagged.left_context}"
            raise InputError(f"No sequence is longer than the {held}, so none can train.")
        if isinstance(graph, InputTransitions) and graph.slopes.requires_grad:
            graph.standardize_by(to_device(batches.per_frame["inputs"].frames, self.model.device))
        return super().prepare(batches)


class SecondOrderTrainer(EmissionTrainer[SecondOrderHMM], model=SecondOrderHMM):
    """Initialises the model through its first-order HMM."""

    supports: ClassVar = {"n_init", "parameters", "sequence_weights", "states", "inputs"}

    def _start(
        self, batches: Batches, options: Initialization, generator: torch.Generator
    ) -> Batches:
        first_order = HMMTrainer(self.model.hmm, progress=self.progress, restart=self.restart)
        return first_order._start(batches, options, generator)
