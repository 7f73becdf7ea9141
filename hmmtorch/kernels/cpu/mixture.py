"""Lay tensors out for the Gaussian kernels. Shapes are in ``kernels.mixture``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.kernels.cpu import diagonal, statewise
from hmmtorch.kernels.cpu.support.runtime import Array, array, padded
from hmmtorch.kernels.cpu.support.simd import WIDE
from hmmtorch.kernels.cpu.support.threads import count_parts, run
from hmmtorch.kernels.inputs import MixtureInputs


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
    shape = n_models, -(-n_states // WIDE), len(used)
    lines = np.zeros((*shape, n_features, 2 * WIDE), peaks.dtype)
    tops = np.zeros((*shape, WIDE), peaks.dtype)
    diagonal.arrange(array(means), array(inverse_std), peaks, used, lines, tops)
    return lines, tops


def _by_state(means: Tensor, inverse_std: Tensor, log_peak: Tensor) -> tuple[Array, Array, Array]:
    _, _, n_components, n_features = means.shape
    centres = array(means).reshape(-1, n_components, n_features)
    factors = array(inverse_std).reshape(len(centres), n_components, -1, n_features)
    return padded(centres, 0.0), padded(factors, 0.0), array(log_peak).reshape(-1, n_components)


def scores(inputs: MixtureInputs) -> Tensor:
    frames, means, inverse_std, log_peak, models = inputs
    x, chosen = _sequences(frames, models, len(means))
    n_parts = _n_parts(x, inverse_std, sums=False)
    out = np.empty((*x.shape[:2], means.shape[1]), x.dtype)
    if inverse_std.ndim > means.ndim:
        run(statewise.scores, n_parts, x, chosen, *_by_state(means, inverse_std, log_peak), out)
    else:
        layout = diagonal_layout(means, inverse_std, log_peak)
        run(diagonal.scores, n_parts, x, *layout, chosen, out)
    return torch.from_numpy(out.reshape(*frames.shape[:2], means.shape[1]))


def moments(inputs: MixtureInputs, occupancy: Tensor) -> tuple[Tensor, ...]:
    frames, means, inverse_std, log_peak, models = inputs
    x, chosen = _sequences(frames, models, len(means))
    mass = array(occupancy).astype(x.dtype, copy=False).reshape(*x.shape[:2], means.shape[1])
    n_parts = _n_parts(x, inverse_std, sums=True)
    sums = Moments(means, inverse_std, log_peak)
    run(lambda part, n: sums.add(x, chosen, mass, part, n), n_parts)
    return sums.total(np.dtype(np.float64))


class Moments:
    """float64 sums that several threads add to."""

    def __init__(self, means: Tensor, inverse_std: Tensor, log_peak: Tensor) -> None:
        self._shapes = log_peak.shape, means.shape, inverse_std.shape
        self._mixtures = _by_state(means, inverse_std, log_peak)
        self._parts: dict[Any, tuple[Array, Array]] = {}

    def add(
        self, x: Array, chosen: Array, mass: Array, part: int, n_parts: int, key: int = 0
    ) -> None:
        """Add one of ``n_parts`` of the frames. Calls for different frames differ in ``key``."""
        _, factors, peaks = self._mixtures
        counts = np.zeros(peaks.shape)
        sums = np.zeros((*peaks.shape, 1 + factors.shape[2], factors.shape[3]))
        precision = float(np.finfo(x.dtype).eps)
        statewise.moments(part, n_parts, x, chosen, *self._mixtures, mass, precision, counts, sums)
        self._parts[key, part] = counts, sums

    def total(self, dtype: np.dtype) -> tuple[Tensor, ...]:
        """Sum the parts in a fixed order, so that the result does not depend on thread timing."""
        (counts, sums), *others = (self._parts[key] for key in sorted(self._parts))
        for more_counts, more_sums in others:
            counts += more_counts
            sums += more_sums
        n_features = self._shapes[1][3]
        first, second = sums[:, :, 0, :n_features], sums[:, :, 1:, :n_features]
        if len(self._shapes[2]) > 4:
            second = np.tril(second) + np.tril(second, -1).swapaxes(2, 3)
        parts = zip((counts, first, second), self._shapes, strict=True)
        return tuple(torch.from_numpy(x.astype(dtype).reshape(shape)) for x, shape in parts)
