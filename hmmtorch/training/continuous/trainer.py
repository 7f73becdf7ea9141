"""The trainer of continuous speech: embedded Baum-Welch from a flat start."""

import logging
from typing import ClassVar

import numpy as np
import torch

from hmmtorch.batching.batches import Batches
from hmmtorch.decoding import LanguageModel
from hmmtorch.devices import module_to_device
from hmmtorch.errors import InputError
from hmmtorch.models import Transcriber
from hmmtorch.training.continuous.contexts import tie_contexts
from hmmtorch.training.ml.initialization import Initialization
from hmmtorch.training.ml.trainers import EmissionTrainer

log = logging.getLogger(__name__)

ALL_TOO_SHORT = "Every sequence is too short for its transcript. Use fewer states."


class TranscriberTrainer(EmissionTrainer[Transcriber], model=Transcriber):
    """For HMMs of phones or words, joined by each sequence's transcript."""

    supports: ClassVar = {"discriminative", "parameters", "sequence_weights", "unconstrained_iter"}

    def require(self, ability: str, name: str | None = None) -> None:
        super().require(ability, name)
        if ability == "discriminative":
            self.model.word_graphs().check_size()

    def skip_reason(self) -> str:
        return "too short for their transcripts"

    def prepare(self, batches: Batches) -> Batches:
        if self.model.network_model:
            raise InputError("EM cannot train a network. Use fit_discriminative instead.")
        self.model.mark_seen_phones({x for words in batches.transcripts or () for x in words or ()})
        return batches

    def _start(
        self, batches: Batches, options: Initialization, generator: torch.Generator
    ) -> Batches:
        """Initialise from just the sequences that have a transcript."""
        model = self.model
        known = self._estimate_language_model(batches)
        self._reset(batches, options.n_sampled_frames, generator)
        labelled = batches.subset(np.array(known))
        self._baum_welch(labelled, options.flat_iter)
        if model.units.context != "none" and not model.units.tying:
            limits = options.max_merge_loss, options.min_state_frames
            tie_contexts(model, labelled, *limits, self.progress)
            log.info("State tying left %d states.", model.emissions.n_states)
            self._baum_welch(labelled, options.growth_iter)
        while model.emissions.grow(generator):
            self._baum_welch(labelled, options.growth_iter)
        return batches

    def _estimate_language_model(self, batches: Batches) -> list[int]:
        """Estimate a language model if there is none. Returns the indices that have transcripts."""
        model = self.model
        known = {index: x for index, x in enumerate(batches.transcripts or ()) if x is not None}
        if not any(known.values()):
            raise InputError("An untrained Transcriber needs labels: each sequence's transcript.")
        if isinstance(order := model.language_model, int):
            estimated = LanguageModel.estimate(map(" ".join, known.values()), order=order)
            model.set_language_model(module_to_device(estimated, model.device))
        return list(known)

    def _baum_welch(self, batches: Batches, n_iter: int) -> None:
        for _ in range(n_iter):
            statistics = self.expect(batches, False, "Re-estimating")
            if not statistics["n_frames"]:
                raise InputError(ALL_TOO_SHORT)
            self.update(statistics)
