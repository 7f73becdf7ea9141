"""Launch the Triton Gaussian kernels. Shapes are in ``kernels.mixture``."""

import math

import torch
from torch import Tensor

from hmmtorch.kernels.gpu import gaussians
from hmmtorch.kernels.gpu.launch import block, launch
from hmmtorch.kernels.reference import mixture as reference

_TILE = 4096
_GRID_LIMIT = 65_535  # Of a launch's second axis.


def _suits(means: Tensor, inverse_std: Tensor) -> bool:
    """Full covariances are matrix products, which the reference does well."""
    fits = means.shape[3] <= _TILE // 2 and means.shape[1] <= _GRID_LIMIT
    return fits and inverse_std.ndim == means.ndim


def _rows(frames: Tensor, models: Tensor | None) -> tuple[Tensor, Tensor]:
    """Frames, and each row's model. With one model the batch is one long row."""
    if models is None:
        return frames.contiguous().flatten(0, 1)[None], frames.new_zeros(1, dtype=torch.int64)
    return frames.contiguous(), models.contiguous()


def scores(
    frames: Tensor, means: Tensor, inverse_std: Tensor, log_peak: Tensor, models: Tensor | None
) -> Tensor:
    if not _suits(means, inverse_std):
        return reference.scores(frames, means, inverse_std, log_peak, models)
    x, chosen = _rows(frames, models)
    n_rows, n_frames, _ = x.shape
    out = frames.new_empty(*frames.shape[:2], means.shape[1])
    times, states = 32, block(means.shape[1], 64)
    launch(
        gaussians.scores,
        (n_rows * math.ceil(n_frames / times), math.ceil(means.shape[1] / states)),
        *(x, chosen),
        *(part.movedim(1, -1).contiguous() for part in (means, inverse_std, log_peak)),
        *(out, n_frames, *means.shape[1:]),
        BLOCK_T=times,
        BLOCK_S=states,
    )
    return out


def moments(
    frames: Tensor,
    means: Tensor,
    inverse_std: Tensor,
    log_peak: Tensor,
    models: Tensor | None,
    occupancy: Tensor,
) -> tuple[Tensor, ...]:
    if not _suits(means, inverse_std):
        return reference.moments(frames, means, inverse_std, log_peak, models, occupancy)
    x, chosen = _rows(frames, models)
    n_rows, n_frames, n_features = x.shape
    sums = [x.new_zeros(like.shape, dtype=torch.float64) for like in (log_peak, means, means)]
    features = block(n_features, _TILE)
    times = min(64, _TILE // features)
    launch(
        gaussians.moments,
        (n_rows * math.ceil(n_frames / times), means.shape[1]),
        *(x, chosen),
        *(part.contiguous() for part in (means, inverse_std, log_peak, occupancy.to(x.dtype))),
        *(*sums, n_frames, *means.shape[1:]),
        BLOCK_T=times,
        BLOCK_D=features,
    )
    return tuple(sums)
