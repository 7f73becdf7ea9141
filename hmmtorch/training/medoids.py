"""Clustering whole sequences by k-medoids on their DTW distances."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.models.templates.warping import dtw_distances, per_step

_CANDIDATES = 256  # The maximum number of sequences considered as medoids.
_ITERATIONS = 20


class Medoids(NamedTuple):
    """Each cluster's most central sequence, and each sequence's cluster."""

    centres: NDArray[np.int64]
    clusters: NDArray[np.int64]


def k_medoids(distances: NDArray[np.float64], n_clusters: int) -> Medoids:
    """Choose the columns (medoids) that minimise the rows' total distance to their nearest one.

    They are added greedily, then swapped while that helps. A column that is nearest to no row is
    dropped, so there may be fewer than ``n_clusters``.
    """

    def best_addition(others: list[int]) -> int:
        nearest = distances[:, others].min(1, initial=np.inf)
        return int(np.minimum(distances, nearest[:, None]).sum(0).argmin())

    centres: list[int] = []
    for _ in range(n_clusters):
        centres.append(best_addition(centres))
    for _ in range(_ITERATIONS):
        before = centres.copy()
        for slot in range(n_clusters):
            centres[slot] = best_addition(centres[:slot] + centres[slot + 1 :])
        if centres == before:
            break
    nearest_centres = np.array(centres)[distances[:, centres].argmin(1)]
    return Medoids(*np.unique(nearest_centres, return_inverse=True))


@torch.no_grad()
def cluster_sequences(
    sequences: list[Tensor], n_clusters: int, *, steps: str = "symmetric", squared: bool = True
) -> Medoids:
    """Cluster sequences, whose features should be in comparable units."""
    candidates = np.unique(np.linspace(0, len(sequences) - 1, _CANDIDATES).astype(int))
    templates = [sequences[index] for index in candidates]
    totals = dtw_distances(sequences, templates, steps=steps, squared=squared).cpu()
    lengths = torch.tensor([len(sequence) for sequence in sequences])
    distances = per_step(totals, lengths, lengths[candidates], steps).numpy()
    # A pair that cannot be warped is far, but must not outweigh all the others.
    far = 2 * distances[np.isfinite(distances)].max()
    centres, clusters = k_medoids(distances.clip(max=far), n_clusters)
    return Medoids(candidates[centres], clusters)
