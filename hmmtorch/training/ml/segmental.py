"""Initialising HMMs by segmental k-means (Rabiner et al., section 2.1)."""

import copy
import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.devices import to_device
from hmmtorch.emissions import GaussianMixture, Statistics
from hmmtorch.emissions.gaussian.histogram_fit import HistogramFit
from hmmtorch.functional.expansion import by_state
from hmmtorch.models import HMMStack
from hmmtorch.models.distance import stacked_distance
from hmmtorch.training.ml.first_estimates import (
    MOST_CLUSTERS,
    InitialSegmentation,
    from_known_states,
    partition,
    partition_by_spread,
    share_clusters,
)
from hmmtorch.training.ml.initialization import Initialization
from hmmtorch.training.ml.smoothing import floor_unseen_counts
from hmmtorch.training.passes import gather

log = logging.getLogger(__name__)

_DISTANCE_DRAWS = 16  # Sequences sampled per model.
_ROUGH_FRAMES = 12  # Frames clustered per state in a random restart.


@dataclass
class InitializationSteps:
    """The passes over the data that an initialisation is made of."""

    options: Initialization
    model: HMMStack
    generator: torch.Generator
    progress: bool
    restart: int  # Which of the random starts this is, from 0.

    def start(self, batches: Batches) -> None:
        """Estimate each state's single component from scratch."""
        model, options = self.model, self.options
        if batches.all_states_known:
            count = functools.partial(model.accumulate, best_path=True)
            return model.update(gather(batches, count, "Counting", self.progress))
        if model.transitions.width is None:
            few = _ROUGH_FRAMES * (1 + model.emissions.n_states)
            n_frames = few if self.restart else options.n_sampled_frames
            if "states" in batches.per_frame:
                sums = from_known_states(model, batches, n_frames, self.generator, self.restart > 0)
            elif model.transitions.kind and model.emissions.n_states > MOST_CLUSTERS:
                return share_clusters(model, batches, options.n_sampled_frames, self.generator)
            elif self.restart % 4 == 2 and model.emissions.n_models == 1:
                sums = partition_by_spread(model, batches, options.n_sampled_frames, self.generator)
            else:
                sums = Statistics.total(partition(model, batches, n_frames, self.generator))
            model.emissions.update(sums)
            return
        self._cluster(batches, InitialSegmentation(model, batches), options.acceptance_factor)
        self.segmental_kmeans(batches, options.segmental_iter)

    def baum_welch(self, batches: Batches, n_iter: int) -> None:
        for _ in range(n_iter):
            statistics = gather(batches, self.model.accumulate, "Re-estimating", self.progress)
            self.model.update(statistics)

    def segmental_kmeans(self, batches: Batches, n_loops: int) -> None:
        for loop in range(n_loops):
            may_stop = self.options.min_distance and loop < n_loops - 1
            before = copy.deepcopy(self.model) if may_stop else None
            self._cluster(batches, self._viterbi_occupancy)
            if self.options.histogram_bins:
                self._fit_histograms(batches)
            self.baum_welch(batches, self.options.reestimate_iter)
            if before and self._distance(before, batches) < self.options.min_distance:
                break

    def _viterbi_occupancy(self, batch: Batch) -> Tensor:
        occupancy = F.expectations(*self.model.own_trellis(batch), best_path=True).occupancy
        return by_state(occupancy, self.model.emissions.n_states)

    def _cluster(
        self, batches: Batches, segments: Callable[[Batch], Tensor], factor: float | None = None
    ) -> None:
        emissions, transitions = self.model.emissions, self.model.transitions

        def accumulate(batch: Batch) -> Statistics:
            occupancy, models = segments(batch), batch.models
            accumulate_nearest = emissions.with_lengths(batch.lengths).accumulate_nearest
            weighted = batch.weighted(occupancy)
            sums = Statistics(emissions=accumulate_nearest(batch.frames, weighted, models))
            if self.options.count_transitions:
                only_path = transitions.trellis(occupancy.log(), batch.inputs, models)
                only_path = only_path._replace(lengths=batch.lengths)
                counts = F.expectations(*only_path, best_path=True, weights=batch.weights)
                sums["transitions"] = transitions.accumulate(counts, batch)
            return sums

        sums = gather(batches, accumulate, "Segmental k-means", self.progress)
        counts = sums["emissions"]
        self.model.update_emissions(floor_unseen_counts(counts, factor) if factor else counts)
        if self.options.count_transitions:
            transitions.update(sums["transitions"])

    def _fit_histograms(self, batches: Batches) -> None:
        mixture = cast(GaussianMixture, self.model.emissions)
        histograms = HistogramFit(mixture, self.options.histogram_bins)

        def accumulate(batch: Batch) -> Statistics:
            occupancy = batch.weighted(self._viterbi_occupancy(batch))
            return histograms.accumulate(batch.frames, occupancy, batch.models)

        histograms.update(gather(batches, accumulate, "Fitting histograms", self.progress))
        self.model.share_silence(mean=True)

    def _distance(self, before: HMMStack, batches: Batches) -> float:
        """The mean distance from ``before``, on samples with the lengths of training sequences."""
        owners = batches.owners
        chosen = [np.flatnonzero(owners == owner)[:_DISTANCE_DRAWS] for owner in np.unique(owners)]
        rows, device = np.concatenate(chosen), self.model.device
        models = to_device(torch.from_numpy(owners[rows]), device)
        lengths = to_device(torch.from_numpy(batches.lengths[rows]), device)
        fits = self.model.transitions.log_end_probability(models, lengths).isfinite()
        if not fits.any():
            return 0.0
        seed = int(torch.randint(1 << 62, (), generator=self.generator))
        draws = torch.Generator(device).manual_seed(seed)
        distance = stacked_distance(before, self.model, models[fits], lengths[fits], draws)
        log.debug("Segmental k-means moved the models by %.4f.", distance)
        return distance
