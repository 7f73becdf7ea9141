"""Dimensionality reduction by linear discriminant analysis (LDA) or PCA."""

import functools
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hmmtorch.devices import wide

# Added to the standardised covariance within classes, since few speakers leave it too small.
_RIDGE = 0.3
_UNSUPERVISED = 0.01


def class_moments(frames: Tensor, classes: Tensor, n_classes: int) -> tuple[Tensor, Tensor]:
    """Additive sums of ``frames`` ``(N, D)``: each class's count and total, ``(classes, 1 + D)``,
    and the outer products of them all, ``(D, D)``."""
    extended = pad(frames := wide(frames), (1, 0), value=1.0)
    sums = extended.new_zeros(n_classes, extended.shape[1]).index_add_(0, classes, extended)
    return sums, frames.T @ frames


def lda(
    sums: Tensor,
    products: Tensor,
    size: int,
    *,
    within_ridge: float = 0.0,
    total_ridge: float = 0.0,
    unsupervised: float = 0.0,
) -> Tensor:
    """The ``size`` directions ``(D, size)`` that best separate classes, on the CPU in float64. The
    variance within classes is 1 along each.

    Args:
        sums, products: From :func:`class_moments`.
        within_ridge, total_ridge: The fractions of each feature's within-class and total variance
            that are added to its within-class variance.
        unsupervised: The total covariance's weight. It orders the directions that classes do not.
    """
    table, squares = (x.numpy(force=True).astype(np.float64) for x in (sums, products))
    counts, totals = table[:, 0], table[:, 1:]
    mean = totals.sum(0) / counts.sum()
    total = squares / counts.sum() - np.outer(mean, mean)
    scale = np.sqrt(total.diagonal().clip(min=1e-12))
    total /= np.outer(scale, scale)
    means = (totals / counts.clip(min=1)[:, None] - mean) / scale
    within = total - (between := (means.T * counts) @ means / counts.sum())
    within += np.diag(within_ridge * (within.diagonal() + 1e-5) + total_ridge)
    whitening = np.linalg.inv(np.linalg.cholesky(within))
    _, axes = np.linalg.eigh(whitening @ (between + unsupervised * total) @ whitening.T)
    axes = whitening.T @ axes[:, ::-1][:, :size] / scale[:, None]
    # Each one's sign is fixed, since the eigensolver's choice would change later training.
    return torch.from_numpy(axes * np.sign(axes[abs(axes).argmax(0), np.arange(size)]))


class Reduction(nn.Module):
    """Linear discriminant analysis or, with one class, principal component analysis."""

    center: Tensor
    axes: Tensor

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(n_inputs))
        self.register_buffer("axes", torch.zeros(n_inputs, n_outputs))

    @torch.no_grad()
    def fit(self, parts: Iterable[tuple[Tensor, Tensor]], n_classes: int) -> None:
        """Fit to ``parts``: pairs of CPU frames ``(N, n_inputs)`` and their classes ``(N,)``."""
        moments = (class_moments(*part, n_classes) for part in parts)
        sums, products = functools.reduce(lambda a, b: (a[0] + b[0], a[1] + b[1]), moments)
        self.center.copy_(sums[:, 1:].sum(0) / sums[:, 0].sum())
        size = self.axes.shape[1]
        self.axes.copy_(lda(sums, products, size, total_ridge=_RIDGE, unsupervised=_UNSUPERVISED))

    def forward(self, frames: Tensor) -> Tensor:
        # In float64, which TF32 and autocast leave alone.
        center, axes = (wide(x.to(frames.device)) for x in (self.center, self.axes))
        return ((wide(frames) - center) @ axes).to(frames.dtype)
