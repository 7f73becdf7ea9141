"""k-means, for a first partition of frames among states."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

_RESTARTS = 4
_ITERATIONS = 15


def _squared_distances(points: Tensor, centres: Tensor) -> Tensor:
    products = points @ centres.T
    return (points.square().sum(1, keepdim=True) - 2 * products + centres.square().sum(1)).relu()


def kmeans(points: Tensor, n_clusters: int, generator: torch.Generator) -> Tensor:
    """Each point's cluster, by Lloyd's iterations from greedy k-means++ seeds."""
    n_trials = 2 + n_clusters.bit_length()
    draws = torch.rand(n_clusters, n_trials, generator=generator).to(points)
    nearest = torch.ones_like(points[:, :1])
    seeds: list[Tensor] = []
    for draw in draws:
        mass = nearest[:, 0].cumsum(0)
        trials = points[torch.searchsorted(mass, draw * mass[-1]).clamp(max=len(points) - 1)]
        distances = _squared_distances(points, trials)
        if seeds:
            distances = torch.minimum(distances, nearest)
        best = distances.sum(0).argmin(0, keepdim=True)
        seeds.append(trials[best])
        nearest = distances[:, best]
    centres = torch.cat(seeds)
    for _ in range(_ITERATIONS):
        clusters = _squared_distances(points, centres).argmin(1)
        sizes = points.new_zeros(n_clusters, 1).index_add_(0, clusters, torch.ones_like(nearest))
        sums = torch.zeros_like(centres).index_add_(0, clusters, points)
        centres = torch.where(sizes > 0, sums / sizes.clamp(min=1), centres)
    return clusters


def best_partition(frames: Tensor, n_clusters: int, generator: torch.Generator) -> Tensor:
    """The membership ``(N, n_clusters)`` that diagonal Gaussians fit best, of several k-means runs.

    Raw distances follow whichever feature has the largest units, and standardised ones give noise
    as much say as signal. The runs alternate between the two.
    """
    raw = frames.double() - frames.double().mean(0)
    standard = raw / raw.square().mean(0).sqrt().clamp(min=1e-150)
    partitions, fits = [], []
    for run in range(_RESTARTS):
        partitions.append(kmeans(raw if run % 2 else standard, n_clusters, generator))
        members = one_hot(partitions[-1], n_clusters).double()
        sizes = members.sum(0).clamp(min=1)[:, None]
        variances = members.T @ standard.square() / sizes - (members.T @ standard / sizes).square()
        log_volume = variances.clamp(min=1e-4).log().sum(1, keepdim=True) / 2
        fits.append((sizes * (sizes.log() - log_volume)).sum())
    best = torch.stack(partitions)[torch.stack(fits).argmax(0, keepdim=True)]
    return one_hot(best[0], n_clusters).double()
