"""Gaussian marginals and moments for frames with missing (NaN) features.

``x`` is standardised frames ``(N, D)``. The means are ``(K, D)``, for all the components, and the
covariances are ``(K, D)`` or ``(K, D, D)``. All are float64.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hmmtorch.devices import wide

_MAX_ELEMENTS = 1 << 22


def _patterns(x: Tensor, n_components: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield chunks of frames with one missingness pattern: frame and observed feature indices."""
    patterns, which = (~x.isnan()).unique(dim=0, return_inverse=True)
    groups = which.argsort(stable=True).split(which.bincount().tolist())
    for pattern, rows in zip(patterns, groups, strict=True):
        for part in rows.split(max(1, _MAX_ELEMENTS // (n_components * x.shape[1]))):
            yield part, pattern.nonzero()[:, 0]


def marginals(x: Tensor, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Squared Mahalanobis distances and log normalising constants over the observed features,
    both ``(N, K)``."""
    mask = wide(~x.isnan())
    constant = mask.sum(1, keepdim=True) * math.log(2 * math.pi)
    if covariances.ndim == 2:
        y, precisions = x.nan_to_num(0.0), 1 / covariances
        terms = y.square() @ precisions.T, y @ (means * precisions).T
        squares = terms[0] - 2 * terms[1] + mask @ (means.square() * precisions).T
        return squares.relu(), -(mask @ covariances.log().T + constant) / 2
    squares, log_dets = (x.new_zeros(len(x), len(means)) for _ in range(2))
    for rows, kept in _patterns(x, len(means)):
        factor = torch.linalg.cholesky(covariances[:, kept][:, :, kept])
        deviations = (x[rows][:, kept] - means[:, None, kept]).mT
        white = torch.linalg.solve_triangular(factor, deviations, upper=False)
        squares[rows] = white.square().sum(1).T
        log_dets[rows] = 2 * factor.diagonal(0, 1, 2).log().sum(1)
    return squares, -(log_dets + constant) / 2


def expected_moments(
    x: Tensor, means: Tensor, covariances: Tensor, counts: Tensor, masses: Tensor
) -> tuple[Tensor, Tensor]:
    """The expected sums of ``x - mean`` and of its square, given the observed features.

    ``counts`` ``(N, K)`` are the components' responsibilities for the frames. ``masses`` are the
    same, times the expected precision multiplier of a heavy-tailed density.
    """
    if covariances.ndim == 2:
        y, mask = x.nan_to_num(0.0), wide(~x.isnan())
        total, sums = masses.T @ mask, masses.T @ y
        second = masses.T @ y.square() - 2 * means * sums + total * means.square()
        return sums - total * means, second.relu() + counts.T @ (1 - mask) * covariances
    first, second = torch.zeros_like(means), torch.zeros_like(covariances)
    for rows, kept in _patterns(x, len(means)):
        gains = torch.linalg.solve(covariances[:, kept][:, :, kept], covariances[:, kept])
        filled = (x[rows][:, kept] - means[:, None, kept]) @ gains
        weighted = masses[rows].T[..., None] * filled
        residual = covariances - covariances[:, :, kept] @ gains
        first += weighted.sum(1)
        second += weighted.mT @ filled + counts[rows].sum(0)[:, None, None] * residual
    return first, (second + second.mT) / 2
