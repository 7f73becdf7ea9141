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


def _by_lane(values: Array) -> Array:
    """``(G, S, ...)`` as ``(G, vectors, ..., LANES)``."""
    vectors = padded(values, 0.0, axis=1).reshape(len(values), -1, LANES, *values.shape[2:])
    return np.ascontiguousarray(np.moveaxis(vectors, 2, -1))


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
        # While mixtures are growing, their last components have no weight in any state.
        peaks = array(log_peak)
        used = (peaks != -np.inf).any((0, 1))
        slope, centres = array(inverse_std), array(means)
        if not used.all():
            peaks, slope, centres = peaks[:, :, used], slope[:, :, used], centres[:, :, used]
        lines = np.concatenate([_by_lane(slope), _by_lane(-centres * slope)], -1)
        run(diagonal.scores, n_parts, x, lines, _by_lane(peaks), chosen, out)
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
    n_parts = _n_parts(x, inverse_std, sums=True)
    mixtures = _, factors, peaks = _by_state(means, inverse_std, log_peak)
    mass = array(occupancy).astype(x.dtype, copy=False).reshape(*x.shape[:2], means.shape[1])
    counts = np.zeros((n_parts, *peaks.shape))
    sums = np.zeros((*counts.shape, 1 + factors.shape[2], factors.shape[3]))
    precision = float(np.finfo(x.dtype).eps)
    run(statewise.moments, n_parts, x, chosen, *mixtures, mass, precision, counts, sums)
    total = sums.sum(0)[..., : means.shape[3]]
    first, second = total[:, :, 0], total[:, :, 1:]
    if inverse_std.ndim > means.ndim:
        second = np.tril(second) + np.tril(second, -1).swapaxes(2, 3)
    parts = (counts.sum(0), log_peak), (first, means), (second, inverse_std)
    return tuple(torch.from_numpy(part.reshape(like.shape).copy()) for part, like in parts)
