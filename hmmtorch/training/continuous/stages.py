"""Training a large-vocabulary model, in stages that each start from the last's alignments."""

import functools
import json
import logging
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches, SequenceLoss
from hmmtorch.component import describe, rebuild
from hmmtorch.decoding.word_counts import WordCounts
from hmmtorch.devices import to_device
from hmmtorch.emissions import Statistics
from hmmtorch.emissions.gaussian.transforms import apply_mllt, mllt_statistics
from hmmtorch.errors import InputError
from hmmtorch.features.reduction import class_moments, lda
from hmmtorch.models import LargeVocabularyTranscriber, speakers
from hmmtorch.models.alignment import frame_states
from hmmtorch.models.continuous.projection import projected
from hmmtorch.training.continuous.aligned import AlignedCorpus, count_along
from hmmtorch.training.continuous.lattice_free import LatticeFreeLoss, StateBigram, aligned_paths
from hmmtorch.training.continuous.trainer import ALL_TOO_SHORT, TranscriberTrainer
from hmmtorch.training.continuous.tree_growing import grow_trees
from hmmtorch.training.discriminative.resuming import ResumeState
from hmmtorch.training.ml.initialization import Initialization
from hmmtorch.training.trainer import Trainer

log = logging.getLogger(__name__)

_LONG_FRAMES = 6000
_MONOPHONE_FRAMES = 250_000  # Of the shortest sequences, which a flat start aligns best.
_MONOPHONE_COMPONENTS = 4
_FRAMES_PER_COMPONENT = 40
_MLLT_FRAMES = 300_000
_RIDGE = 1e-4  # Of LDA's variances within states, in case features are collinear.
_FMLLR = speakers.Schedule([(30_000, 3)])  # More frames do not improve a transform.
_FRAME_BOOST, _FEATURE_NOISE = 0.1, 0.45  # Without the noise, MMI soon overfits.


class LargeVocabularyTrainer(TranscriberTrainer, model=LargeVocabularyTranscriber):
    """Monophones, then triphones on deltas, on LDA and MLLT, and on speaker-adapted features."""

    supports: ClassVar = {"discriminative", "parameters", "lattice_free"}
    model: LargeVocabularyTranscriber

    def prepare(self, batches: Batches) -> Batches:
        if batches.transcripts is None or None in batches.transcripts:
            raise InputError("A LargeVocabularyTranscriber needs every sequence's transcript.")
        return super().prepare(batches)

    def initialize(
        self, batches: Batches, options: Initialization, generator: torch.Generator
    ) -> Batches:
        self._estimate_language_model(batches)
        return _Stages(self, batches, options, generator).run()

    def accumulate(self, batch: Batch, best_path: bool) -> Statistics:
        if not best_path:
            return super().accumulate(batch, best_path)
        found = self.model.best_paths(batch)
        states = frame_states([x.path for x in found], batch.frames.shape[1])
        rows = [(score, x.bounds[-1], 0) if x else (0.0, 0, 1) for x, score, _ in found]
        totals = to_device(torch.from_numpy(np.sum(rows, 0)), self.model.device)
        sums = dict(zip(("log_likelihood", "n_frames", "n_skipped"), totals, strict=True))
        aligned = to_device(torch.from_numpy(states), self.model.device)
        return Statistics(count_along(self.model, batch.frames, aligned) | sums)

    def revive(self, statistics: Statistics, generator: torch.Generator) -> bool:
        return False  # It would cost several alignments, for a few of thousands of components.

    def require(self, ability: str, name: str | None = None) -> None:
        Trainer.require(self, ability, name)  # Its MMI needs no graph of the words.

    def _sequence_losses(
        self, parts: list[Batches], frame_boost: float | None, feature_noise: float | None
    ) -> Sequence[SequenceLoss | None]:
        small = self.model.word_graphs().is_small()
        paths = [() if small else aligned_paths(self.model, x, self.progress) for x in parts]
        boost = 0.0 if small else _FRAME_BOOST if frame_boost is None else frame_boost
        noise = _FEATURE_NOISE if feature_noise is None else feature_noise
        message = "The competitors are %s, with frame_boost=%g and feature_noise=%g."
        log.info(message, "the word graph" if small else "a bigram of states", boost, noise)
        bigram = None if small else StateBigram.counted(self.model, paths[0])
        return [LatticeFreeLoss(bigram, x, boost, noise) for x in paths]


class _Stages:
    def __init__(
        self,
        trainer: LargeVocabularyTrainer,
        batches: Batches,
        options: Initialization,
        generator: torch.Generator,
    ) -> None:
        if not isinstance(batches.source, speakers.Mapped):
            n_inputs = trainer.model.n_inputs
            raise InputError(f"An untrained model needs frames of its {n_inputs} input features.")
        self.trainer, self.model, self.batches = trainer, trainer.model, batches
        self.options, self.generator, self.source = options, generator, batches.source.source
        self.corpus = AlignedCorpus(self.model, batches, trainer.progress)
        self.transforms: Sequence[Tensor] | None = None
        self.name = ""

    def run(self) -> Batches:
        stages = {
            "Monophones": self.monophones,
            "Triphones": self.triphones,
            "LDA and MLLT": self.project,
        }
        if self.model.speaker_adaptive:
            stages["Speaker-adaptive training"] = self.adapt
        saved, done = self._resume_state(), 0
        if state := saved and saved.read():
            done = self._restore(state)
            log.info("Resuming after stage %d of %d.", done, len(stages))
        for number, (self.name, stage) in list(enumerate(stages.items(), 1))[done:]:
            started = time.perf_counter()
            stage()
            sizes = self.model.emissions.n_states, int(self.model.emissions.mixing.allowed.sum())
            message = "Stage %d of %d. %s: %d states, %d Gaussians, in %.0f s."
            log.info(message, number, len(stages), self.name, *sizes, time.perf_counter() - started)
            if saved:
                saved.write(self._state(number))
        return self.corpus.batches

    def monophones(self) -> None:
        if self.batches.lengths.max() > _LONG_FRAMES:
            log.info("Training monophones. With recordings of minutes, this is the slow stage.")
        order = np.argsort(self.batches.lengths, kind="stable")
        enough = self.batches.lengths[order].cumsum().searchsorted(_MONOPHONE_FRAMES) + 1
        self.corpus.batches = self.batches.subset(order[:enough])
        self._flat_start()
        self.trainer._baum_welch(self.corpus.batches, self.options.flat_iter)
        self._realign()
        self._refine(_MONOPHONE_COMPONENTS)
        self.corpus = AlignedCorpus(self.model, self.batches, self.trainer.progress)

    def triphones(self) -> None:
        self._realign()
        self._grow_trees()
        self._refine(_MONOPHONE_COMPONENTS)

    def project(self) -> None:
        self._realign()
        model, size = self.model, self.model.projection.shape[1]
        identity = torch.eye(size).to(model.projection)
        spliced = projected(self.source, identity, model.splice)
        self.corpus.batches = self.batches.with_sequences(spliced, size)
        origin = self.corpus.batches.sequences(np.zeros(1, np.int64))[0].mean(0)
        n_states = model.emissions.n_states

        def moments(frames: Tensor, states: Tensor) -> Statistics:
            known = states >= 0
            sums, products = class_moments(frames[known] - origin, states[known], n_states)
            return Statistics(sums=sums, products=products)

        sums, products = self.corpus.total(moments, "LDA").values()
        model.projection.copy_(lda(sums, products, len(model.projection), within_ridge=_RIDGE).T)
        self._reproject()
        self._flat_start()
        self._grow_trees()
        self._refine(model.emissions.n_components, self._rotate)

    def adapt(self) -> None:
        self._realign()
        self._estimate_transforms()
        self._grow_trees()
        self._refine(self.model.emissions.n_components, self._estimate_transforms)

    def _realign(self) -> None:
        if math.isnan(score := self.corpus.realign(f"{self.name}: aligning")):
            raise InputError(ALL_TOO_SHORT)
        log.debug("%s: log likelihood %.3f per frame.", self.name, score)

    def _reproject(self) -> None:
        frames = self.model.feature_transform(self.source)
        frames = speakers.transformed(frames, self.transforms) if self.transforms else frames
        self.corpus.batches = self.batches.with_sequences(frames)

    def _flat_start(self) -> None:
        self.trainer._reset(self.corpus.batches, self.options.n_sampled_frames, self.generator)

    def _grow_trees(self) -> None:
        limits = self.options.max_merge_loss, self.options.min_state_frames
        units = grow_trees(self.model.units, *self.corpus.context_moments(), *limits)
        self.model.set_units(units, torch.zeros(units.total_states, dtype=torch.int64))
        self._flat_start()

    def _reestimate(self) -> Tensor:
        """One EM iteration on the present alignments. Returns each state's number of frames."""
        count = functools.partial(count_along, self.model)
        self.model.update(statistics := self.corpus.total(count, f"{self.name}: re-estimating"))
        return statistics["emissions"]["count"].sum(1)

    def _refine(self, n_components: int, transform: Callable[[], None] | None = None) -> None:
        """Double the mixtures until they are full. After each size, improve the features by
        ``transform``. Realign after every other size."""
        mixture = self.model.emissions
        n_components, counts = min(n_components, mixture.n_components), self._reestimate()
        slots = torch.arange(mixture.n_components, device=self.model.device)
        for step in range(1, max(2, (n_components - 1).bit_length()) + 1):
            wanted = (counts / _FRAMES_PER_COMPONENT).clamp(max=min(2**step, n_components))
            new = (slots + 1 <= wanted[:, None]) & ~mixture.mixing.allowed
            mixture.split_into(new, self.generator)
            for iteration in range(max(1, self.options.growth_iter)):
                counts = self._reestimate()
                if transform and not iteration:
                    transform()
            if step % 2:
                self._realign()
        self._reestimate()

    def _rotate(self) -> None:
        step, mixture = 1 + int(self.batches.lengths.sum()) // _MLLT_FRAMES, self.model.emissions

        def scatter(frames: Tensor, states: Tensor) -> Statistics:
            known = states[:, ::step] >= 0
            return mllt_statistics(mixture, frames[:, ::step][known], states[:, ::step][known])

        rotation = apply_mllt(mixture, self.corpus.total(scatter, "MLLT"))
        self.model.projection.copy_(rotation @ self.model.projection)
        self._reproject()

    def _estimate_transforms(self) -> None:
        self.transforms = None
        self._reproject()
        data = self.model.emissions, self.corpus.batches
        speech = self.corpus.states().from_state(self.model.units.first_of_speech)
        shown = self.trainer.progress
        found = speakers.speaker_transforms(*data, lambda _: speech, _FMLLR, progress=shown)
        self.transforms = speakers.by_sequence(*data, found)
        self._reproject()

    def _resume_state(self) -> ResumeState | None:
        if (folder := self.trainer._resume) is None:
            return None
        batches, model = self.batches, self.model
        acoustic = model.emissions, model.lexicon, model.units
        settings = describe(acoustic), model.silence_prob, model.speaker_adaptive, self.options
        tensors = [self.generator.get_state(), model.projection, torch.tensor(batches.speakers)]
        tensors += [batch.frames.sum((1, 2)) for batch in batches]
        identity = repr((settings, batches.transcripts))
        return ResumeState(folder, identity, tensors, batches.process_group)

    def _state(self, done: int) -> dict[str, Any]:
        values = self.model.state_dict()
        return {
            "done": done,
            "units": json.dumps(describe(self.model.units)),
            "model": {x: y for x, y in values.items() if not x.startswith("language_model.")},
            "word_counts": self.model.word_counts.rows,
            "transforms": self.transforms,
            "generator": self.generator.get_state(),
        }

    def _restore(self, state: dict[str, Any]) -> int:
        units = rebuild(json.loads(state["units"]))
        self.model.set_units(units, torch.zeros(units.total_states, dtype=torch.int64))
        self.model.load_state_dict(state["model"], strict=False)
        self.model.word_counts = WordCounts(state.get("word_counts", ()))
        self.generator.set_state(state["generator"])
        transforms = state["transforms"]
        self.transforms = transforms and [x.to(self.model.device) for x in transforms]
        self._reproject()
        return state["done"]
