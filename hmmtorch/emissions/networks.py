"""Feature networks over frames ``(B, T, D)``, for ``Neural`` and ``Transformed``."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hmmtorch.component import Component
from hmmtorch.devices import at_least_float32, compute_dtype, wide
from hmmtorch.emissions.standardization import units_of, without_outliers
from hmmtorch.errors import InputError, check_count, check_number


class _Standardizing(Component):
    center: Tensor
    scale: Tensor

    def __init__(self, n_features: int, n_outputs: int) -> None:
        super().__init__()
        self.n_features = check_count("n_features", n_features)
        self.n_outputs = check_count("n_outputs", n_outputs)
        self.register_buffer("center", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))

    @torch.no_grad()
    def fit(self, frames: Tensor) -> None:
        """Estimate the standardisation (and any projection) from ``frames`` ``(N, D)``."""
        center, scale = units_of(frames)
        self.center.copy_(center)
        self.scale.copy_(scale)


class PCA(_Standardizing):
    """Projection onto the principal components of the standardised features.

    The outputs are uncorrelated, which suits diagonal covariances (Juang and Rabiner, section 4.2).

    Args:
        n_features: The number of input features.
        n_outputs: The number of leading components to keep. By default, all.
    """

    axes: Tensor
    left_context = right_context = 0

    def __init__(self, n_features: int, n_outputs: int | None = None) -> None:
        super().__init__(n_features, n_features if n_outputs is None else n_outputs)
        if self.n_outputs > n_features:
            raise InputError(f"n_outputs must be at most n_features={n_features}, not {n_outputs}.")
        self.register_buffer("axes", torch.eye(n_features, self.n_outputs))

    @torch.no_grad()
    def fit(self, frames: Tensor) -> None:
        super().fit(frames)
        standard = (without_outliers(frames) - self.center) / self.scale
        axes = torch.linalg.eigh(standard.T @ standard).eigenvectors
        self.axes.copy_(axes.flip(1)[:, : self.n_outputs])

    def forward(self, frames: Tensor) -> Tensor:
        """Project ``frames`` ``(B, T, n_features)`` to ``(B, T, n_outputs)``."""
        standard = (at_least_float32(frames) - self.center) / self.scale
        # In float64, which TF32 and autocast leave alone.
        return (wide(standard) @ wide(self.axes)).to(compute_dtype(self.axes))


class TDNN(_Standardizing):
    """A time-delay neural network. Each layer splices three frames.

    The first and last frames are replicated at the edges, so batch padding changes nothing.

    Args:
        n_features: The number of input features.
        n_outputs: The width of every layer, and so of the output.
        dilations: For each layer, the spacing of its three inputs, in frames.
        dropout: The dropout probability after each layer.
    """

    def __init__(
        self,
        n_features: int,
        n_outputs: int = 96,
        *,
        dilations: Sequence[int] = (1, 2, 3),
        dropout: float = 0.2,
    ) -> None:
        super().__init__(n_features, n_outputs)
        if not isinstance(dilations, list | tuple) or not dilations:
            raise InputError(f"dilations must be a non-empty list of integers, not {dilations!r}.")
        self.dilations = [check_count("A dilation", dilation) for dilation in dilations]
        self.left_context = self.right_context = sum(self.dilations)
        self.dropout = check_number("dropout", dropout, maximum=0.99)
        widths = [n_features] + [n_outputs] * (len(dilations) - 1)
        self.layers = nn.ModuleList(nn.Linear(3 * width, n_outputs) for width in widths)

    def forward(self, frames: Tensor) -> Tensor:
        """Map ``frames`` ``(B, T, n_features)`` to ``(B, T, n_outputs)``."""
        context = self.left_context
        times = torch.arange(-context, frames.shape[1] + context, device=frames.device)
        x = ((frames - self.center) / self.scale)[:, times.clamp(0, frames.shape[1] - 1)]
        for layer, d in zip(self.layers, self.dilations, strict=True):
            x = layer(torch.cat([x[:, : -2 * d], x[:, d:-d], x[:, 2 * d :]], -1)).relu()
            x = nn.functional.layer_norm(x, x.shape[-1:])
            if self.training and self.dropout:
                # One mask per sequence, because per-frame masks would average out.
                x = x * nn.functional.dropout(torch.ones_like(x[:, :1]), self.dropout)
        return x
