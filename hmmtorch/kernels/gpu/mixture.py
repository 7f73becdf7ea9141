"""Launch the Triton Gaussian kernels. Shapes are in ``kernels.mixture``.

Full covariances are matrix products, which the reference does well.
"""

from typing import Any

import torch
from torch import Tensor

from hmmtorch.kernels.gpu import gaussians
from hmmtorch.kernels.gpu.launch import block, cdiv, launch, precision
from hmmtorch.kernels.reference import mixture as reference


def _launch(
    kernel: Any,
    frames: Tensor,
    means: Tensor,
    inverse_std: Tensor,
    log_peak: Tensor,
    models: Tensor | None,
    *tensors: Tensor,
    **tile: Any,
) -> None:
    n_rows, n_frames, _ = frames.shape
    if models is None:  # The batch is then one long row.
        n_rows, n_frames = 1, n_rows * n_frames
    lines = torch.stack([part.permute(0, 2, 3, 1) for part in (means, inverse_std)], 3)
    launch(
        kernel,
        (n_rows * cdiv(n_frames, tile["BLOCK_T"]), cdiv(means.shape[1], tile["BLOCK_S"])),
        *(frames.contiguous(), lines if models is None else models.contiguous()),
        *(lines.contiguous(), log_peak.contiguous(), *tensors, n_frames, *means.shape[1:]),
        OWN=models is not None,
        **tile,
    )


def scores(
    frames: Tensor, means: Tensor, inverse_std: Tensor, log_peak: Tensor, models: Tensor | None
) -> Tensor:
    problem = frames, means, inverse_std, log_peak, models
    if inverse_std.ndim > means.ndim:
        return reference.scores(*problem)
    out = frames.new_empty(*frames.shape[:2], means.shape[1])
    tile: dict[str, Any] = {"BLOCK_T": 256 // frames.itemsize, "BLOCK_S": block(means.shape[1], 32)}
    _launch(gaussians.scores, *problem, out, **tile)
    return out


def moments(
    frames: Tensor,
    means: Tensor,
    inverse_std: Tensor,
    log_peak: Tensor,
    models: Tensor | None,
    occupancy: Tensor,
) -> tuple[Tensor, ...]:
    problem = frames, means, inverse_std, log_peak, models
    if inverse_std.ndim > means.ndim:
        return reference.moments(*problem, occupancy)
    sums = [means.new_zeros(like.shape, dtype=torch.float64) for like in (log_peak, means, means)]
    _launch(
        gaussians.moments,
        *problem,
        *(occupancy.contiguous(), *sums),
        PRECISION=precision(frames),
        BLOCK_T=128 // frames.itemsize,
        BLOCK_S=block(means.shape[1], 32, 16),
        BLOCK_D=16,
        num_warps=8,
        num_stages=1,
    )
    return tuple(sums)
