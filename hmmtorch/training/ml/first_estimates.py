"""Inputs to initialisation: samples of frames, imputed data and the initial segmentation."""

import warnings
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.devices import to_device, wide
from hmmtorch.emissions import Emission, Statistics
from hmmtorch.errors import InputError
from hmmtorch.models import HMMStack
from hmmtorch.training.passes import gather

_SAMPLE_SEQUENCES = 5_000
_PREVIEW_STRIDE = 20
_CLUSTER_FRAMES = 3  # The weight of a state's cluster, beside its known frames.
MOST_CLUSTERS = 256  # For a sparse model, whose states may outnumber the frames.


def sample_frames(
    batches: Batches, indices: np.ndarray, n_frames: int, generator: torch.Generator
) -> Tensor:
    """About ``n_frames`` frames of the sequences at ``indices``. It reads only some of a large
    corpus, and every process draws the same. Sampling is proportional to sequence weight."""
    weights = batches.weights
    if weights is None or not weights[indices].any():
        weights = np.ones(len(batches.lengths))
    indices = indices[weights[indices] > 0]
    indices = indices[torch.randperm(len(indices), generator=generator)[:_SAMPLE_SEQUENCES].numpy()]
    rate = n_frames * weights / (weights * batches.lengths)[indices].sum()
    parts = []
    for batch in batches.of(indices):
        inside = np.arange(batch.frames.shape[1]) < batches.lengths[batch.indices, None]
        drawn = torch.rand(inside.shape, generator=generator).numpy() < rate[batch.indices, None]
        rows = to_device(torch.from_numpy(np.flatnonzero(inside & drawn)), batch.frames.device)
        parts.append(batch.frames.detach().flatten(0, 1)[rows])
    return torch.cat(parts)


def preview_frames(batches: Batches, n_frames: int) -> Tensor:
    """The first speaker's frames or, with just one, every twentieth sequence's. Sequences are
    skipped evenly to stay near ``n_frames``."""
    indices = np.flatnonzero(batches.speakers == 0)
    indices = indices if batches.speakers.any() else indices[::_PREVIEW_STRIDE]
    indices = indices[:: 1 + batches.lengths[indices].sum() // n_frames]
    return torch.cat(batches.sequences(indices)).detach()


def impute_missing(emissions: Emission, batches: Batches) -> Batches:
    """A copy in which a missing value repeats the last one before it, or else the first after.

    This is for initialisation only, and also suits symbols. A feature that is missing throughout a
    sequence takes the data's median.
    """
    sequences = [x.detach().cpu() for x in batches.sequences(np.arange(len(batches.lengths)))]
    if not any(x.isnan().any() for x in sequences):
        return batches
    fraction = sum(int((~x.isnan().any(1)).sum()) for x in sequences) / batches.lengths.sum()
    if fraction < 0.5 and type(emissions).score_observed is Emission.score_observed:
        message = (
            f"Only {fraction:.0%} of the frames are complete, and {type(emissions).__name__} "
            "ignores the rest. GaussianMixture and StudentMixture can use incomplete frames."
        )
        if not fraction:
            raise InputError(message)
        warnings.warn(message, stacklevel=2)
    medians, filled = torch.cat(sequences).nanmedian(0).values.nan_to_num(0.0), []
    for x in sequences:
        seen, times = ~x.isnan(), torch.arange(len(x))[:, None]
        held = x.gather(0, times.where(seen, seen.byte().argmax(0)).cummax(0).values)
        filled.append(held.where(~held.isnan(), medians))
    return batches.with_sequences(filled)


def phone_frames(batches: Batches) -> dict[str, Tensor]:
    """The frames of each phone that is labelled in the data."""
    parts = defaultdict(list)
    for index, spans in enumerate(batches.phones):
        for frames in batches.sequences(np.array([index])) if spans else ():
            for label, start, end in spans:
                parts[label].append(frames[start:end].detach())
    return {label: torch.cat(segments) for label, segments in sorted(parts.items())}


class InitialSegmentation:
    """The occupancy that a left-to-right model starts from (Peinado et al., section 4).

    A model with any sequence whose boundaries are given starts from just those sequences. Any
    other gives each state an equal segment of each sequence that is long enough.
    """

    def __init__(self, model: HMMStack, batches: Batches) -> None:
        self._model, owners = model, batches.owners
        sizes = model.transitions.sizes.cpu().numpy()[owners]
        later = np.arange(1, model.emissions.n_states)
        self._starts = -(-later * batches.lengths[:, None] // sizes[:, None])
        given = np.zeros(len(owners), bool)
        for index, frames in enumerate(batches.boundaries or ()):
            if frames is None:
                continue
            values = np.asarray(frames)
            integers = values.dtype.kind in "iu" or not values.size
            valid = values.shape == (sizes[index] - 1,) and integers
            if not valid or np.diff([0, *values.tolist(), batches.lengths[index]]).min() < 0:
                raise InputError(
                    f"boundaries[{index}] must be {sizes[index] - 1} frame numbers in order, from "
                    f"0 to {batches.lengths[index]}, one for each state after the first, "
                    f"not {frames}."
                )
            self._starts[index, : len(frames)], given[index] = frames, True
        self._used = given | ~np.isin(owners, owners[given])

    def __call__(self, batch: Batch) -> Tensor:
        model, (n_batch, n_frames, _) = self._model, batch.frames.shape
        starts = to_device(torch.from_numpy(self._starts[batch.indices]), model.device)
        used = to_device(torch.from_numpy(self._used[batch.indices]), model.device)
        graph = model.transitions(batch.models)
        occupancy = graph.log_start.new_zeros(n_batch, n_frames, model.emissions.n_states)
        used = used & F.log_likelihood(occupancy, *graph, batch.lengths).isfinite()
        times = torch.arange(n_frames, device=model.device).repeat(n_batch, 1)
        states = torch.searchsorted(starts.minimum(batch.lengths[:, None]), times, right=True)
        mass = (batch.mask & used[:, None]).to(occupancy.dtype)
        return occupancy.scatter_(2, states[..., None], mass[..., None])


def partition(
    model: HMMStack, batches: Batches, n_frames: int, generator: torch.Generator
) -> Iterable[Statistics]:
    """Each model's statistics, from a clustering of its frames that ignores their order."""
    owners = batches.owners
    for index in np.unique(owners).tolist():
        frames = sample_frames(batches, np.flatnonzero(owners == index), n_frames, generator)
        size = int(model.transitions.sizes[index])
        occupancy = model.emissions.select(index, size).partition(frames, generator)
        occupancy = torch.nn.functional.pad(occupancy, (0, model.emissions.n_states - size))
        models = torch.tensor([index], device=model.device)
        yield model.emissions.accumulate_own(frames[None], occupancy[None], models)


def partition_by_spread(
    model: HMMStack, batches: Batches, n_frames: int, generator: torch.Generator
) -> Statistics:
    """Statistics that give each state an equal share of the frames, from the most typical to the
    least. k-means divides frames by their values, and so misses states that differ in variance."""
    frames = sample_frames(batches, np.arange(len(batches.lengths)), n_frames, generator)[None]
    whole, n_states = model.emissions.select(0, 1), model.emissions.n_states
    whole.update(whole.accumulate(frames, wide(torch.ones_like(frames[..., :1]))))
    ranks = whole(frames)[..., 0].argsort(stable=True).argsort()
    states = torch.arange(n_states, device=frames.device)
    occupancy = wide(ranks[..., None] * n_states // ranks.numel() == states)
    return model.emissions.accumulate(frames, occupancy)


def _clusters(
    model: HMMStack, batches: Batches, n_frames: int, generator: torch.Generator
) -> tuple[Emission, Tensor, Tensor]:
    """Emissions fitted to the clusters of a sample, with that sample and its occupancy."""
    frames = sample_frames(batches, np.arange(len(batches.lengths)), n_frames, generator)
    clusters = model.emissions.select(0, min(model.emissions.n_states, MOST_CLUSTERS))
    occupancy = clusters.partition(frames, generator)
    clusters.update(clusters.accumulate(frames[None], occupancy[None]))
    return clusters, frames, occupancy


def share_clusters(
    model: HMMStack, batches: Batches, n_frames: int, generator: torch.Generator
) -> None:
    """Start each of very many states from one of a few clusters, at random."""
    clusters, *_ = _clusters(model, batches, n_frames, generator)
    own = torch.randperm(model.emissions.n_states, generator=generator) % clusters.n_states
    model.emissions.load_state_dict(clusters.pick(own).state_dict())


def from_known_states(
    model: HMMStack, batches: Batches, n_frames: int, generator: torch.Generator, rough: bool
) -> Statistics:
    """The statistics of the frames whose states are known, and of the cluster that suits each
    state best. In a ``rough`` restart the clusters count in full, so that the starts differ."""
    from scipy.optimize import linear_sum_assignment

    clusters, frames, occupancy = _clusters(model, batches, n_frames, generator)
    emissions, states = model.emissions, torch.arange(model.emissions.n_states, device=model.device)

    def accumulate(batch: Batch) -> Statistics:
        assert batch.states is not None
        known = batch.weighted(wide((batch.states[..., None] == states) & batch.mask[..., None]))
        fits = wide(clusters(batch.frames)).log_softmax(2).nan_to_num().clamp(min=-20)
        sums = emissions.with_lengths(batch.lengths).accumulate(batch.frames, known)
        return Statistics(emissions=sums, fits=known.flatten(0, 1).T @ fits.flatten(0, 1))

    sums = gather(batches, accumulate, "", False)
    if clusters.n_states < emissions.n_states:
        return sums["emissions"]
    order = linear_sum_assignment(sums["fits"].numpy(force=True), maximize=True)[1].tolist()
    weight = 1.0 if rough else min(1.0, _CLUSTER_FRAMES * len(order) / len(frames))
    clustered = emissions.accumulate(frames[None], weight * occupancy[None, :, order])
    return sums["emissions"] + clustered
