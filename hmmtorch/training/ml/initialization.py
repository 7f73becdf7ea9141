"""From nothing to a model that EM can refine: a flat start, segmental k-means, and splitting."""

import copy
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.decoding import LanguageModel
from hmmtorch.devices import moved, send
from hmmtorch.emissions import Emission, GaussianMixture, PhonemeQuantized, Statistics
from hmmtorch.emissions.gaussian.histogram_fit import HistogramFit
from hmmtorch.errors import InputError, check_choice, check_count, check_flag, check_number
from hmmtorch.models import Estimable, HMMStack, Recognizer, SecondOrderHMM, Transcriber
from hmmtorch.models.distance import stacked_distance
from hmmtorch.training.continuous.contexts import tie_contexts
from hmmtorch.training.ml.first_estimates import (
    FirstSegments,
    partition,
    phone_frames,
    preview_frames,
    sample_frames,
    without_gaps,
)
from hmmtorch.training.ml.smoothing import accept_unseen, check_table
from hmmtorch.training.passes import gather
from hmmtorch.training.words import clusters as word_clusters

log = logging.getLogger(__name__)

_DISTANCE_DRAWS = 16  # Sequences from each model.
_ROUGH_FRAMES = 12  # For each state.


@dataclass(frozen=True, kw_only=True)
class Initialization:
    """How ``fit`` sets up a model that has not been trained.

    A left-to-right model starts flat, from equal segments, and goes through segmental k-means
    (Rabiner et al., section 2.1). Any other starts from a k-means clustering of all its frames. A
    ``Transcriber`` starts with every state alike, and goes through Baum-Welch alone.

    Attributes:
        segmental_iter: Loops of segmental k-means: a Viterbi segmentation, then new densities.
        reestimate_iter: Baum-Welch iterations inside each of those loops. With 0, the paper's
            faster form, re-estimation comes only at the end.
        min_distance: End the loops early once one moves the models by less than this mean
            ``hmm_distance``.
        count_transitions: The segments also set the transitions, which makes the loops Viterbi
            re-estimation (Peinado et al., section 3.3).
        histogram_bins: If not 0, fit each cluster's Gaussian to a histogram of this many bins.
        acceptance_factor: After the first segments, a symbol that a state has not seen is this
            many times less likely than its rarest. By default it gets the floor.
        mixtures: A state's components then double by splitting, until it has them all. After
            each doubling, ``"kmeans"`` runs segmental k-means and ``"baum_welch"`` runs that.
        growth_iter: How many loops or iterations those are.
        word_clustering: How a word's sequences are divided among its ``models_per_word``: by
            their ``"dtw"`` distances, or by ``"likelihood"`` (Juang and Rabiner, section 4.4).
        clustering_iter: Rounds of training and dividing again, for the second.
        n_sampled_frames: About how many frames set the units, codebooks and k-means.
        flat_iter: A transcriber's iterations before it has contexts or mixtures.
        max_merge_loss: A phone's states in two contexts are merged if that loses less log
            likelihood than this (Juang and Rabiner, section 4.4).
        min_state_frames: Or if one has fewer frames than this.
    """

    segmental_iter: int = 4
    reestimate_iter: int = 0
    min_distance: float = 0.0
    count_transitions: bool = False
    histogram_bins: int = 0
    acceptance_factor: float | None = None
    mixtures: str = "kmeans"
    growth_iter: int = 4
    word_clustering: str = "likelihood"
    clustering_iter: int = 4
    n_sampled_frames: int = 20_000
    flat_iter: int = 10
    max_merge_loss: float = 300.0
    min_state_frames: float = 100.0

    def __post_init__(self) -> None:
        check_choice("mixtures", self.mixtures, ("kmeans", "baum_welch"))
        check_choice("word_clustering", self.word_clustering, ("likelihood", "dtw"))
        for name in ("segmental_iter", "reestimate_iter", "growth_iter", "clustering_iter"):
            check_count(name, getattr(self, name), minimum=0)
        check_count("flat_iter", self.flat_iter)
        for name in ("min_distance", "max_merge_loss", "min_state_frames"):
            check_number(name, getattr(self, name))
        check_flag("count_transitions", self.count_transitions)
        check_count("histogram_bins", self.histogram_bins, minimum=5 * bool(self.histogram_bins))
        check_count("n_sampled_frames", self.n_sampled_frames, minimum=100)
        if self.acceptance_factor is not None:
            check_number("acceptance_factor", self.acceptance_factor, positive=True)

    @torch.no_grad()
    def run(
        self,
        model: Estimable,
        batches: Batches,
        generator: torch.Generator,
        progress: bool,
        *,
        rough: bool = False,
    ) -> Batches:
        """Set the model's parameters. Returns the batches, with the model that owns each sequence
        as its target.

        Args:
            rough: Cluster only a few frames, so that each start is a different one.
        """
        complete = batches if model.missing == "error" else without_gaps(model.emissions, batches)
        owners = self._start(model, complete, generator, progress, rough).targets
        return batches if owners is batches.targets else batches.with_targets(owners)

    def _start(
        self,
        model: Estimable,
        batches: Batches,
        generator: torch.Generator,
        progress: bool,
        rough: bool,
    ) -> Batches:
        if isinstance(model, Transcriber):
            self._embed(model, batches, generator, progress)
            return batches
        model = model.hmm if isinstance(model, SecondOrderHMM) else model
        assert isinstance(model, HMMStack)
        emissions, steps = model.emissions, _Steps(self, model, generator, progress, rough)
        if self.histogram_bins and type(emissions) is not GaussianMixture:
            raise InputError(f"histogram_bins is for Gaussians, not {type(emissions).__name__}.")
        if self.min_distance and type(emissions).sample is Emission.sample:
            raise InputError(
                f"{type(emissions).__name__} cannot be sampled, so min_distance must be 0."
            )
        if self.acceptance_factor:
            check_table(emissions, "acceptance_factor", hard=True)
        if model.transitions.width is None and any(x is not None for x in batches.boundaries or ()):
            raise InputError("boundaries are for left-to-right models.")
        self._reset(emissions, batches, generator)
        model.share_silence()
        if isinstance(model, Recognizer) and model.models_per_word > 1:
            batches = self._divide(model, batches, steps)

        # The segments settle first. A second component would adopt a neighbour's stray frames.
        steps.start(batches)
        while emissions.grow(generator):
            model.share_silence()
            grow = steps.segmental_kmeans if self.mixtures == "kmeans" else steps.baum_welch
            grow(batches, self.growth_iter)
        model.initialized = True
        return batches

    def _reset(self, emissions: Emission, batches: Batches, generator: torch.Generator) -> None:
        if isinstance(emissions, PhonemeQuantized):
            emissions.preview_phones(phone_frames(batches))
        elif type(emissions).preview is not Emission.preview:
            emissions.preview(preview_frames(batches, self.n_sampled_frames))
        everything = np.arange(len(batches.lengths))
        emissions.reset(sample_frames(batches, everything, self.n_sampled_frames, generator))

    def _embed(
        self, model: Transcriber, batches: Batches, generator: torch.Generator, progress: bool
    ) -> None:
        """Embedded training. Sequences with no transcript wait until there is a model."""
        known = {index: x for index, x in enumerate(batches.transcripts or ()) if x is not None}
        if not any(known.values()):
            raise InputError("An untrained Transcriber needs labels: each sequence's transcript.")
        if isinstance(order := model.language_model, int):
            texts = map(" ".join, known.values())
            model.set_language_model(
                moved(LanguageModel.estimate(texts, order=order), model.device)
            )
        model.vocabulary()  # One that is too large is refused now, and not after training.
        self._reset(model.emissions, batches, generator)
        labelled = batches.subset(np.array(list(known)))
        _baum_welch(model, labelled, self.flat_iter, progress)
        if model.units.context != "none" and not model.units.tying:
            tie_contexts(model, labelled, self.max_merge_loss, self.min_state_frames, progress)
            log.info("Merging contexts left %d states.", model.emissions.n_states)
            _baum_welch(model, labelled, self.growth_iter, progress)
        while model.emissions.grow(generator):
            _baum_welch(model, labelled, self.growth_iter, progress)

    def _divide(self, model: Recognizer, words: Batches, steps: "_Steps") -> Batches:
        assert words.targets is not None
        together = words.with_targets(words.targets * model.models_per_word)
        if self.word_clustering == "dtw":
            return word_clusters.by_warping(model, together)
        steps.start(together)
        divided = word_clusters.by_fit(model, together)
        for _ in range(self.clustering_iter):
            steps.start(divided)
            divided = word_clusters.by_likelihood(model, words, fallback=divided)
        return divided


def _baum_welch(model: Estimable, batches: Batches, n_iter: int, progress: bool) -> None:
    for _ in range(n_iter):
        statistics = gather(batches, model.accumulate, "Re-estimating", progress)
        if isinstance(model, Transcriber) and not statistics["n_frames"]:
            raise InputError("Every sequence is too short for its transcript. Use fewer states.")
        model.update(statistics)


@dataclass
class _Steps:
    """The passes over the data that an initialisation is made of."""

    options: Initialization
    model: HMMStack
    generator: torch.Generator
    progress: bool
    rough: bool

    def start(self, batches: Batches) -> None:
        """Set each state's one component, whatever it was."""
        model, options = self.model, self.options
        if model.transitions.width is None:
            few = _ROUGH_FRAMES * (1 + model.emissions.n_states)
            n_frames = few if self.rough else options.n_sampled_frames
            parts = partition(model, batches, n_frames, self.generator)
            model.emissions.update(Statistics.total(parts))
            return
        self._cluster(batches, FirstSegments(model, batches), options.acceptance_factor)
        self.segmental_kmeans(batches, options.segmental_iter)

    def baum_welch(self, batches: Batches, n_iter: int) -> None:
        _baum_welch(self.model, batches, n_iter, self.progress)

    def segmental_kmeans(self, batches: Batches, n_loops: int) -> None:
        for loop in range(n_loops):
            watched = self.options.min_distance and loop < n_loops - 1
            before = copy.deepcopy(self.model) if watched else None
            self._cluster(batches, self._best_segments)
            if self.options.histogram_bins:
                self._fit_histograms(batches)
            self.baum_welch(batches, self.options.reestimate_iter)
            if before and self._distance(before, batches) < self.options.min_distance:
                break

    def _best_segments(self, batch: Batch) -> Tensor:
        return F.expectations(*self.model.own_trellis(batch), best_path=True).occupancy

    def _cluster(
        self, batches: Batches, segments: Callable[[Batch], Tensor], factor: float | None = None
    ) -> None:
        emissions, transitions = self.model.emissions, self.model.transitions

        def accumulate(batch: Batch) -> Statistics:
            occupancy, models = segments(batch), batch.targets
            sums = Statistics(
                emissions=emissions.accumulate_nearest(
                    batch.frames, batch.weighted(occupancy), models
                )
            )
            if self.options.count_transitions:
                only_path = occupancy.log(), *transitions(models), batch.lengths
                counts = F.expectations(*only_path, best_path=True, weights=batch.weights)
                sums["transitions"] = transitions.accumulate(counts, models)
            return sums

        sums = gather(batches, accumulate, "Segmental k-means", self.progress)
        counts = sums["emissions"]
        self.model.update_emissions(accept_unseen(counts, factor) if factor else counts)
        if self.options.count_transitions:
            transitions.update(sums["transitions"])

    def _fit_histograms(self, batches: Batches) -> None:
        mixture: Any = self.model.emissions
        histograms = HistogramFit(mixture, self.options.histogram_bins)

        def accumulate(batch: Batch) -> Statistics:
            return histograms.accumulate(
                batch.frames, batch.weighted(self._best_segments(batch)), batch.targets
            )

        histograms.update(gather(batches, accumulate, "Fitting histograms", self.progress))
        self.model.share_silence(mean=True)

    def _distance(self, before: HMMStack, batches: Batches) -> float:
        """From sequences as long as some of each model's own."""
        owners = batches.owners
        chosen = [np.flatnonzero(owners == owner)[:_DISTANCE_DRAWS] for owner in np.unique(owners)]
        rows, device = np.concatenate(chosen), self.model.device
        models, lengths = (
            send(torch.from_numpy(x[rows]), device) for x in (owners, batches.lengths)
        )
        fits = self.model.transitions.log_reach(models, lengths).isfinite()
        if not fits.any():
            return 0.0
        seed = int(torch.randint(1 << 62, (), generator=self.generator))
        draws = torch.Generator(device).manual_seed(seed)
        distance = stacked_distance(before, self.model, models[fits], lengths[fits], draws)
        log.debug("Segmental k-means moved the models by %.4f.", distance)
        return distance
