"""Projecting wide frames onto the few directions that matter."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from hmmtorch.devices import wide

# Added to the standardised covariance within classes, since few speakers leave it too small.
_RIDGE = 0.3
_UNSUPERVISED = 0.01  # The total covariance's weight. It orders the directions that classes do not.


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
        """From frames ``(N, n_inputs)`` and their classes ``(N,)``, on the CPU."""
        size, n_outputs = self.axes.shape
        counts, sums = torch.zeros(n_classes).double(), torch.zeros(n_classes, size).double()
        products = sums.new_zeros(size, size)
        for frames, classes in parts:
            counts += classes.bincount(minlength=n_classes)
            sums.index_add_(0, classes, frames := frames.double())
            products.addmm_(frames.T, frames)
        mean, total = sums.sum(0) / counts.sum(), products / counts.sum()
        total -= mean.outer(mean)
        scale = total.diagonal().clamp(min=1e-12).sqrt()
        total /= scale.outer(scale)
        means = (sums / counts.clamp(min=1)[:, None] - mean) / scale
        between = (means.T * counts) @ means / counts.sum()
        within = total - between + _RIDGE * torch.eye(size)
        whitening = torch.linalg.inv(torch.linalg.cholesky(within))
        _, axes = torch.linalg.eigh(whitening @ (between + _UNSUPERVISED * total) @ whitening.T)
        self.center.copy_(mean)
        self.axes.copy_(whitening.T @ axes.flip(1)[:, :n_outputs] / scale[:, None])

    def forward(self, frames: Tensor) -> Tensor:
        # In float64, which TF32 and autocast leave alone.
        center, axes = (wide(x.to(frames.device)) for x in (self.center, self.axes))
        return ((wide(frames) - center) @ axes).to(frames.dtype)
