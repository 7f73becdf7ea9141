"""Lay tensors out for the Gaussian kernels. Shapes are in ``kernels.mixture``."""

import numpy as np
import torch
from torch import Tensor

from hmmtorch.kernels.cpu import diagonal, statewise
from hmmtorch.kernels.cpu.runtime import Array, array, padded
from hmmtorch.kernels.cpu.simd import LANES
from hmmtorch.kernels.cpu.threads import count_parts, run


def _sequences(frames: Tensor, models: Tensor | None, n_models: int) -> tuple[Array, Array]:
    """Frames, and each row's model. With one model the batch is one long row."""
    if models is None:
        return array(frames).reshape(1, -1, frames.shape[2]), np.zeros(1, np.int64)
    return array(frames), np.arange(n_models)[array(models)]  # Raises if one is out of bounds.


def _n_parts(x: Array, inverse_std: Tensor, *, sums: bool) -> int:
    n_rows = x.shape[0] * x.shape[1]
    return count_parts(
        n_rows // 64, n_rows * inverse_std.numel() // len(inverse_std) // 4, sums=sums
    )


def diagonal_layout(means: Tensor, inverse_std: Tensor, log_peak: Tensor) -> tuple[Array, Array]:
    """The ``lines`` and ``log_peak`` of ``kernels.cpu.diagonal``."""
    peaks = array(log_peak)
    # While mixtures are growing, their last components have no weight in any state.
    used = np.flatnonzero((peaks != -np.inf).any((0, 1)))
    n_models, n_states, _, n_features = means.shape
    shape = n_models, -(-n_states // LANES), len(used)
    lines = np.zeros((*shape, n_features, 2 * LANES), peaks.dtype)
    tops = np.zeros((*shape, LANES), peaks.dtype)
    diagonal.arrange(array(means), array(inverse_std), peaks, used, lines, tops)
    return lines, tops


def _by_state(means: Tensor, inverse_std: Tensor, log_peak: Tensor) -> tuple[Array, Array, Array]:
    _, _, n_components, n_features = means.shape
    centres = array(means).reshape(-1, n_components, n_features)
    factors = array(inverse_std).reshape(len(centres), n_components, -1, n_features)
    return padded(centres, 0.0), padded(factors, 0.0), array(log_peak).reshape(-1, n_components)


def scores(
    frames: Tensor, means: Tensor, inverse_std: Tensor, log_peak: Tensor, models: Tensor | None
) -> Tensor:
    x, chosen = _sequences(frames, models, len(means))
    n_parts = _n_parts(x, inverse_std, sums=False)
    out = np.empty((*x.shape[:2], means.shape[1]), x.dtype)
    if inverse_std.ndim > means.ndim:
        run(statewise.scores, n_parts, x, chosen, *_by_state(means, inverse_std, log_peak), out)
    else:
        run(
            diagonal.scores, n_parts, x, *diagonal_layout(means, inverse_std, log_peak), chosen, out
        )
    return torch.from_numpy(out.reshape(*frames.shape[:2], means.shape[1]))


def moments(
    frames: Tensor,
    means: Tensor,
    inverse_std: Tensor,
    log_peak: Tensor,
    models: Tensor | None,
    occupancy: Tensor,
) -> tuple[Tensor, ...]:
    x, chosen = _sequences(frames, models, len(means))
    mass = array(occupancy).astype(x.dtype, copy=False).reshape(*x.shape[:2], means.shape[1])
    return sums(x, chosen, means, inverse_std, log_peak, mass, np.dtype(np.float64))


def sums(
    x: Array,
    chosen: Array,
    means: Tensor,
    inverse_std: Tensor,
    log_peak: Tensor,
    mass: Array,
    dtype: np.dtype,
) -> tuple[Tensor, ...]:
    """:func:`moments` of arrays. They are summed in float64, and given as ``dtype``."""
    n_parts = _n_parts(x, inverse_std, sums=True)
    mixtures = _, factors, peaks = _by_state(means, inverse_std, log_peak)
    counts = np.zeros((n_parts, *peaks.shape))
    parts = np.zeros((*counts.shape, 1 + factors.shape[2], factors.shape[3]))
    precision = float(np.finfo(x.dtype).eps)
    run(statewise.moments, n_parts, x, chosen, *mixtures, mass, precision, counts, parts)
    for part in parts[1:]:
        parts[0] += part
    total = parts[0, ..., : means.shape[3]]
    first, second = total[:, :, 0], total[:, :, 1:]
    if inverse_std.ndim > means.ndim:
        second = np.tril(second) + np.tril(second, -1).swapaxes(2, 3)
    results = (counts.sum(0), log_peak), (first, means), (second, inverse_std)
    return tuple(torch.from_numpy(a.astype(dtype).reshape(like.shape)) for a, like in results)
