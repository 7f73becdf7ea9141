"""Gaussian mixtures as one matrix product. Shapes are in ``kernels.mixture``.

A Gaussian's log density is linear in ``[1, x, x²]``. That product cancels badly for narrow
components, so it is taken in float64, which TF32 and autocast also leave alone.
"""

import torch
from torch import Tensor

_CHUNK_ELEMENTS = 1 << 22


class _Product:
    """The mixtures' coefficients, and the expansion of frames that they multiply."""

    def __init__(
        self, means: Tensor, inverse_std: Tensor, log_peak: Tensor, models: Tensor | None
    ) -> None:
        self.means, factor = means.double(), inverse_std.double()
        self.full = factor.ndim > means.ndim
        n_features = means.shape[-1]
        if self.full:
            self.rows, self.columns = torch.triu_indices(
                n_features, n_features, device=means.device
            )
            precision = factor @ factor.mT
            linear = (precision @ self.means[..., None])[..., 0]
            halves = torch.where(self.rows == self.columns, -0.5, -1.0)
            quadratic = precision[..., self.rows, self.columns] * halves
        else:
            linear = factor.square() * self.means
            quadratic = -0.5 * factor.square()
        constant = -0.5 * (linear * self.means).sum(-1, keepdim=True)
        weights = torch.cat([constant, linear, quadratic], -1).flatten(1, 2).mT  # (G, F, S * M)
        self.weights = weights[0] if models is None else weights[models]
        # Outside the product, since it may be -inf.
        self.log_peak = (log_peak if models is None else log_peak[models])[:, None]

    def chunk_length(self, frames: Tensor) -> int:
        return max(1, _CHUNK_ELEMENTS // (len(frames) * max(self.weights.shape[-2:])))

    def expand(self, frames: Tensor) -> Tensor:
        x = frames.double()
        if self.full:
            squares = torch.cat([x[..., d : d + 1] * x[..., d:] for d in range(x.shape[-1])], -1)
        else:
            squares = x.square()
        return torch.cat([torch.ones_like(x[..., :1]), x, squares], -1)

    def components(self, expanded: Tensor) -> Tensor:
        """The log of each weighted density, ``(B, T, S, M)``."""
        return (expanded @ self.weights).unflatten(-1, self.means.shape[1:3]) + self.log_peak

    def centre(self, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Turn sums of ``[1, x, x²]`` into moments about the means."""
        means, n_features = self.means, self.means.shape[-1]
        count, total, squares = sums.tensor_split([1, 1 + n_features], -1)
        first = total - count * means
        if not self.full:
            return count[..., 0].clone(), first, squares - means * (total + first)
        second = squares.new_empty(*means.shape, n_features)
        second[..., self.rows, self.columns] = squares
        second[..., self.columns, self.rows] = squares
        cross = means[..., None] * total[..., None, :] + first[..., None] * means[..., None, :]
        return count[..., 0].clone(), first, second - cross


def scores(
    frames: Tensor, means: Tensor, inverse_std: Tensor, log_peak: Tensor, models: Tensor | None
) -> Tensor:
    product = _Product(means, inverse_std, log_peak, models)
    parts = [
        product.components(product.expand(chunk)).logsumexp(-1).to(frames.dtype)
        for chunk in frames.split(product.chunk_length(frames), 1)
    ]
    return torch.cat(parts, 1)


def moments(
    frames: Tensor,
    means: Tensor,
    inverse_std: Tensor,
    log_peak: Tensor,
    models: Tensor | None,
    occupancy: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    product = _Product(means, inverse_std, log_peak, models)
    n_terms, n_gaussians = product.weights.shape[-2:]
    sums = product.weights.new_zeros(len(means), n_gaussians, n_terms)
    length = product.chunk_length(frames)
    for chunk, mass in zip(frames.split(length, 1), occupancy.split(length, 1), strict=True):
        expanded = product.expand(chunk)
        shares = (product.components(expanded).softmax(-1) * mass[..., None]).flatten(2)
        if models is None:
            sums += shares.flatten(0, 1).T @ expanded.flatten(0, 1)
        else:
            sums.index_add_(0, models, shares.mT @ expanded)
    return product.centre(sums.unflatten(1, means.shape[1:3]))
