"""From nothing to a model that EM can refine: a flat start, segmental k-means, and splitting."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.data.batching import Batch, Batches, send
from hmmtorch.emissions import Statistics
from hmmtorch.errors import check_choice, check_count
from hmmtorch.models import Model
from hmmtorch.training.passes import gather

_SAMPLE_FRAMES = 20_000
_SAMPLE_SEQUENCES = 5_000


def _sample(batches: Batches, indices: np.ndarray, generator: torch.Generator) -> Tensor:
    """About ``_SAMPLE_FRAMES`` frames of the sequences at ``indices``. It reads only some of a
    large corpus, and every process draws the same."""
    indices = indices[torch.randperm(len(indices), generator=generator)[:_SAMPLE_SEQUENCES].numpy()]
    share = _SAMPLE_FRAMES / batches.lengths[indices].sum()
    parts = []
    for batch in batches.of(indices):
        inside = np.arange(batch.frames.shape[1]) < batches.lengths[batch.indices, None]
        drawn = torch.rand(inside.shape, generator=generator).numpy() < share
        rows = send(torch.from_numpy(np.flatnonzero(inside & drawn)), batch.frames.device)
        parts.append(batch.frames.detach().flatten(0, 1)[rows])
    return torch.cat(parts)


def _equal_segments(model: Model, batch: Batch) -> Tensor:
    """An occupancy that gives each state an equal stretch of each sequence that is long enough."""
    n_batch, n_frames, _ = batch.frames.shape
    graph = model.transitions(batch.targets)
    sizes = model.transitions.sizes
    sizes = sizes if batch.targets is None else sizes[batch.targets]
    occupancy = graph.log_start.new_zeros(n_batch, n_frames, model.emissions.n_states)
    possible = F.log_likelihood(occupancy, *graph, batch.lengths).isfinite()
    states = torch.arange(n_frames, device=model.device) * sizes[:, None] // batch.lengths[:, None]
    mass = (batch.mask & possible[:, None]).to(occupancy.dtype)
    return occupancy.scatter_(2, (states * batch.mask)[..., None], mass[..., None])


def _partition(model: Model, batches: Batches, generator: torch.Generator) -> Iterable[Statistics]:
    """Each model's statistics, from a clustering of its frames that ignores their order."""
    targets = np.zeros_like(batches.lengths) if batches.targets is None else batches.targets
    for index in np.unique(targets).tolist():
        frames = _sample(batches, np.flatnonzero(targets == index), generator)
        size = int(model.transitions.sizes[index])
        occupancy = model.emissions.select(index, size).partition(frames, generator)
        occupancy = torch.nn.functional.pad(occupancy, (0, model.emissions.n_states - size))
        own = torch.tensor([index], device=model.device)
        yield model.emissions.accumulate_own(frames[None], occupancy[None], own)


@dataclass(frozen=True, kw_only=True)
class Initialization:
    """How ``fit`` sets up a model that has not been trained.

    A left-to-right model starts flat, from equal segments, and goes through segmental k-means
    (Rabiner et al., section 2.1). Any other starts from a k-means clustering of all its frames.

    Attributes:
        segmental_iter: Loops of segmental k-means: a Viterbi segmentation, then new densities.
        reestimate_iter: Baum-Welch iterations inside each of those loops. With 0, the paper's
            faster form, re-estimation comes only at the end.
        mixtures: A state's components then double by splitting, until it has them all. After
            each doubling, ``"kmeans"`` runs segmental k-means and ``"baum_welch"`` runs that.
        growth_iter: How many loops or iterations those are.
    """

    segmental_iter: int = 4
    reestimate_iter: int = 0
    mixtures: str = "kmeans"
    growth_iter: int = 4

    def __post_init__(self) -> None:
        check_choice("mixtures", self.mixtures, ("kmeans", "baum_welch"))
        for name in ("segmental_iter", "reestimate_iter", "growth_iter"):
            check_count(name, getattr(self, name), minimum=0)

    @torch.no_grad()
    def run(
        self, model: Model, batches: Batches, generator: torch.Generator, progress: bool
    ) -> None:
        """Set the model's parameters from the data."""
        emissions, left_to_right = model.emissions, model.transitions.width is not None

        def cluster(occupancy_of: Callable[[Batch], Tensor]) -> None:
            def accumulate(batch: Batch) -> Statistics:
                return emissions.accumulate_nearest(
                    batch.frames, occupancy_of(batch), batch.targets
                )

            emissions.update(gather(batches, accumulate, "Segmental k-means", progress))

        def best_segments(batch: Batch) -> Tensor:
            return F.expectations(*model.own_trellis(batch), best_path=True).occupancy

        def baum_welch(n_iter: int) -> None:
            for _ in range(n_iter):
                model.update(gather(batches, model.accumulate, "Re-estimating", progress))

        def segmental_kmeans(n_loops: int) -> None:
            for _ in range(n_loops):
                cluster(best_segments)
                baum_welch(self.reestimate_iter)

        emissions.reset(_sample(batches, np.arange(len(batches.lengths)), generator))
        if left_to_right:
            cluster(lambda batch: _equal_segments(model, batch))
        else:
            emissions.update(Statistics.total(_partition(model, batches, generator)))

        # The segments settle first. A second component would adopt a neighbour's stray frames.
        segmental_kmeans(self.segmental_iter if left_to_right else 0)
        while emissions.grow(generator):
            (segmental_kmeans if self.mixtures == "kmeans" else baum_welch)(self.growth_iter)
        model.initialized = True
