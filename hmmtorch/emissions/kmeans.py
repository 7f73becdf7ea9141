"""k-means, for codebooks and for the initial assignment of frames to states."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from hmmtorch.devices import clamp_positive, wide
from hmmtorch.emissions.standardization import without_outliers

_RESTARTS = 4
_ITERATIONS = 15
_TOLERANCE = 1e-3  # Stop when the distortion falls by less than this fraction.


class Clusters(NamedTuple):
    centres: Tensor
    cells: Tensor  # Each point's nearest centre.
    distortions: list[float]  # The mean squared distance at each iteration.


def squared_distances(points: Tensor, centres: Tensor) -> Tensor:
    products = points @ centres.T
    return (points.square().sum(-1, keepdim=True) - 2 * products + centres.square().sum(1)).relu()


def _assign(points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's squared distance and cell. Empty cells' centres move to the farthest points."""
    while True:
        distances, cells = squared_distances(points, centres).min(1)
        empty = (cells.bincount(minlength=len(centres)) == 0).nonzero()[:, 0].tolist()
        if not empty or distances.max() <= 1e-12 * (1 + points.square().sum(1).max()):
            return distances, cells
        for cell in empty:
            centres[cell] = points[distances.argmax()]
            distances = distances.minimum((points - centres[cell]).square().sum(1))


def lloyd(points: Tensor, centres: Tensor, max_iter: int) -> Clusters:
    """Lloyd's iterations. A cell is left empty only if every point lies on a centre."""
    centres, distortions = centres.clone(), [torch.inf]
    while True:
        distances, cells = _assign(points, centres)
        distortions.append(float(distances.mean()))
        if len(distortions) > max_iter + 1 or distortions[-1] >= (1 - _TOLERANCE) * distortions[-2]:
            return Clusters(centres, cells, distortions[1:])
        sizes = cells.bincount(minlength=len(centres))[:, None]
        sums = torch.zeros_like(centres).index_add_(0, cells, points)
        centres = torch.where(sizes > 0, sums / sizes.clamp(min=1), centres)


def kmeans(points: Tensor, n_clusters: int, generator: torch.Generator) -> Tensor:
    """Each point's cluster, by Lloyd's iterations from greedy k-means++ seeds."""
    n_trials = 2 + n_clusters.bit_length()
    draws = torch.rand(n_clusters, n_trials, generator=generator).to(points)
    nearest = torch.ones_like(points[:, :1])
    seeds: list[Tensor] = []
    for draw in draws:
        mass = nearest[:, 0].cumsum(0)
        trials = points[torch.searchsorted(mass, draw * mass[-1]).clamp(max=len(points) - 1)]
        distances = squared_distances(points, trials)
        if seeds:
            distances = torch.minimum(distances, nearest)
        best = distances.sum(0).argmin(0, keepdim=True)
        seeds.append(trials[best])
        nearest = distances[:, best]
    return lloyd(points, torch.cat(seeds), _ITERATIONS).cells


def softened(members: Tensor) -> Tensor:
    """Smooth one-hot assignments, or an all-zero cluster starts at the floor, where EM is slow."""
    return 0.9 * members + 0.1 / members.shape[1]


def best_partition(frames: Tensor, n_clusters: int, generator: torch.Generator) -> Tensor:
    """One-hot assignments ``(N, n_clusters)`` of the k-means run that diagonal Gaussians fit best.

    Raw distances are dominated by the largest-scale feature, and standardised ones weight noise as
    much as signal, so the runs alternate between the two.
    """
    frames = without_outliers(frames)
    raw = frames - frames.mean(0)
    standard = raw / clamp_positive(raw.square().mean(0)).sqrt()
    partitions, fits = [], []
    for run in range(_RESTARTS):
        partitions.append(kmeans(raw if run % 2 else standard, n_clusters, generator))
        members = wide(one_hot(partitions[-1], n_clusters))
        sizes = members.sum(0).clamp(min=1)[:, None]
        variances = members.T @ standard.square() / sizes - (members.T @ standard / sizes).square()
        log_volume = variances.clamp(min=1e-4).log().sum(1, keepdim=True) / 2
        fits.append((sizes * (sizes.log() - log_volume)).sum())
    best = torch.stack(partitions)[torch.stack(fits).argmax(0, keepdim=True)]
    return wide(one_hot(best[0], n_clusters))
