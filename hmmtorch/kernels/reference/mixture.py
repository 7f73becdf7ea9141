"""Gaussian mixtures as one matrix product. Shapes are in ``kernels.mixture``.

A Gaussian's log density is linear in ``[1, x, x²]``. That product suffers catastrophic
cancellation for narrow components, so it is computed in float64, which TF32 and autocast do not
affect. A device with no float64 subtracts each mean from each frame instead.
"""

from typing import Any

import torch
from torch import Tensor

from hmmtorch.devices import wide, widest_dtype
from hmmtorch.kernels.inputs import MixtureInputs

_CHUNK_ELEMENTS = 1 << 22


class _Product:
    """The mixtures' coefficients, and the expansion of frames that they multiply."""

    def __init__(
        self, means: Tensor, inverse_std: Tensor, log_peak: Tensor, models: Tensor | None
    ) -> None:
        self.means, factor = wide(means), wide(inverse_std)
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
        x = wide(frames)
        if self.full:
            squares = torch.cat([x[..., d : d + 1] * x[..., d:] for d in range(x.shape[-1])], -1)
        else:
            squares = x.square()
        return torch.cat([torch.ones_like(x[..., :1]), x, squares], -1)

    def components(self, expanded: Tensor) -> Tensor:
        """The log of each weighted density, ``(B, T, S, M)``."""
        return (expanded @ self.weights).unflatten(-1, self.means.shape[1:3]) + self.log_peak

    def sums(self, expanded: Tensor, shares: Tensor) -> Tensor:
        """Weighted sums over the frames, ``(1 or B, S, M, terms)``."""
        if self.weights.ndim == 2:
            expanded, shares = expanded.flatten(0, 1)[None], shares.flatten(0, 1)[None]
        return (shares.flatten(2).mT @ expanded).unflatten(1, shares.shape[2:])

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


class _Differences:
    """Like ``_Product``, but on differences ``(B, T, S, M, D)``, which avoids cancellation."""

    def __init__(
        self, means: Tensor, inverse_std: Tensor, log_peak: Tensor, models: Tensor | None
    ) -> None:
        self.full = inverse_std.ndim > means.ndim
        self.means, self.factor, self.log_peak = (
            (x if models is None else x[models])[:, None] for x in (means, inverse_std, log_peak)
        )

    def chunk_length(self, frames: Tensor) -> int:
        return max(1, _CHUNK_ELEMENTS // (len(frames) * self.factor[0].numel()))

    def expand(self, frames: Tensor) -> Tensor:
        return frames[:, :, None, None] - self.means

    def components(self, gaps: Tensor) -> Tensor:
        white = (gaps[..., None] * self.factor).sum(-2) if self.full else gaps * self.factor
        return self.log_peak - 0.5 * white.square().sum(-1)

    def sums(self, gaps: Tensor, shares: Tensor) -> Tensor:
        first = gaps * shares[..., None]
        second = (first[..., None] * gaps[..., None, :]).flatten(-2) if self.full else first * gaps
        return torch.cat([shares[..., None], first, second], -1).sum(1)

    def centre(self, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        count, first, second = sums.tensor_split([1, 1 + self.means.shape[-1]], -1)
        return count[..., 0].clone(), first, second.reshape(-1, *self.factor.shape[2:])


def _method(means: Tensor, *rest: Any) -> _Product | _Differences:
    return (_Product if widest_dtype(means.device) == torch.float64 else _Differences)(means, *rest)


def _components(method: _Product | _Differences, frames: Tensor) -> tuple[Tensor, Tensor]:
    """The expanded frames and their log densities. One whose square overflows is impossible."""
    far = wide(frames).square().sum(-1, keepdim=True) == torch.inf
    expanded = method.expand(frames.masked_fill(far, 0.0))
    return expanded, method.components(expanded).masked_fill(far[..., None], -torch.inf)


def scores(inputs: MixtureInputs) -> Tensor:
    frames, method = inputs.frames, _method(*inputs[1:])
    chunks = frames.split(method.chunk_length(frames), 1)
    parts = [_components(method, x)[1].logsumexp(-1).to(frames.dtype) for x in chunks]
    return torch.cat(parts, 1)


def moments(inputs: MixtureInputs, occupancy: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    (frames, means, _, _, models), method = inputs, _method(*inputs[1:])
    length, sums = method.chunk_length(frames), frames.new_zeros(())
    for chunk, mass in zip(frames.split(length, 1), occupancy.split(length, 1), strict=True):
        expanded, components = _components(method, chunk)
        shares = components.softmax(-1).nan_to_num(0.0) * mass[..., None]
        sums = sums + method.sums(expanded, shares)
    if models is None:
        return method.centre(sums.sum(0, keepdim=True))
    return method.centre(sums.new_zeros(len(means), *sums.shape[1:]).index_add_(0, models, sums))
