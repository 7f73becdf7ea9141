"""Gaussians of frames in which some features are missing, and are NaN.

``x`` is standardised frames ``(N, D)``. The means are ``(K, D)``, for all the components, and the
covariances are ``(K, D)`` or ``(K, D, D)``. All are float64.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hmmtorch.devices import wide

_CELLS = 1 << 22


def _patterns(x: Tensor, n_components: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Some frames that have the same features, and those features."""
    patterns, which = (~x.isnan()).unique(dim=0, return_inverse=True)
    groups = which.argsort(stable=True).split(which.bincount().tolist())
    for pattern, rows in zip(patterns, groups, strict=True):
        for part in rows.split(max(1, _CELLS // (n_components * x.shape[1]))):
            yield part, pattern.nonzero()[:, 0]


def marginals(x: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Of the features that are there: the squared Mahalanobis distances, and the log of each
    Gaussian's peak, both ``(N, K)``."""
    seen = wide(~x.isnan())
    constant = seen.sum(1, keepdim=True) * math.log(2 * math.pi)
    if covariances.ndim == 2:
        y, precisions = x.nan_to_num(0.0), 1 / covariances
        terms = y.square() @ precisions.T, y @ (means * precisions).T
        squares = terms[0] - 2 * terms[1] + seen @ (means.square() * precisions).T
        return squares.relu(), -(seen @ covariances.log().T + constant) / 2
    squares, log_dets = (x.new_zeros(len(x), len(means)) for _ in range(2))
    for rows, own in _patterns(x, len(means)):
        factor = torch.linalg.cholesky(covariances[:, own][:, :, own])
        deviations = (x[rows][:, own] - means[:, None, own]).mT
        white = torch.linalg.solve_triangular(factor, deviations, upper=False)
        squares[rows] = white.square().sum(1).T
        log_dets[rows] = 2 * factor.diagonal(0, 1, 2).log().sum(1)
    return squares, -(log_dets + constant) / 2


def expected_moments(
    x: Tensor, means: Tensor, covariances: Tensor, counts: Tensor, masses: Tensor
) -> tuple[Tensor, Tensor]:
    """The expected sums of ``x - mean`` and of its square, given the features that are there.

    Args:
        counts: Each component's share ``(N, K)`` of each frame.
        masses: The same, times any hidden factor of its precision.
    """
    if covariances.ndim == 2:
        y, seen = x.nan_to_num(0.0), wide(~x.isnan())
        total, sums = masses.T @ seen, masses.T @ y
        second = masses.T @ y.square() - 2 * means * sums + total * means.square()
        return sums - total * means, second.relu() + counts.T @ (1 - seen) * covariances
    first, second = torch.zeros_like(means), torch.zeros_like(covariances)
    for rows, own in _patterns(x, len(means)):
        gains = torch.linalg.solve(covariances[:, own][:, :, own], covariances[:, own])
        filled = (x[rows][:, own] - means[:, None, own]) @ gains
        weighted = masses[rows].T[..., None] * filled
        left = covariances - covariances[:, :, own] @ gains
        first += weighted.sum(1)
        second += weighted.mT @ filled + counts[rows].sum(0)[:, None, None] * left
    return first, (second + second.mT) / 2
