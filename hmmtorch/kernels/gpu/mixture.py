"""Launch the Triton Gaussian kernels. Shapes are in ``kernels.mixture``.

Full covariances are matrix products, which the reference does well.
"""

from typing import Any

import torch
from torch import Tensor

from hmmtorch.kernels.gpu import gaussians
from hmmtorch.kernels.gpu.launch import block, cdiv, launch, precision
from hmmtorch.kernels.inputs import MixtureInputs
from hmmtorch.kernels.reference import mixture as reference


def _launch(kernel: Any, inputs: MixtureInputs, *tensors: Tensor, **tile: Any) -> None:
    frames, means, inverse_std, log_peak, models = inputs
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


def scores(inputs: MixtureInputs) -> Tensor:
    frames, means, inverse_std, _, _ = inputs
    if inverse_std.ndim > means.ndim:
        return reference.scores(inputs)
    out = frames.new_empty(*frames.shape[:2], means.shape[1])
    tile: dict[str, Any] = {"BLOCK_T": 256 // frames.itemsize, "BLOCK_S": block(means.shape[1], 32)}
    _launch(gaussians.scores, inputs, out, registers=128 if frames.itemsize == 4 else 168, **tile)
    return out


def moments(inputs: MixtureInputs, occupancy: Tensor) -> tuple[Tensor, ...]:
    frames, means, inverse_std, log_peak, _ = inputs
    if inverse_std.ndim > means.ndim:
        return reference.moments(inputs, occupancy)
    sums = [means.new_zeros(like.shape, dtype=torch.float64) for like in (log_peak, means, means)]
    _launch(
        gaussians.moments,
        inputs,
        *(occupancy.contiguous(), *sums),
        PRECISION=precision(frames),
        BLOCK_T=128 // frames.itemsize,
        BLOCK_S=block(means.shape[1], 32, 16),
        BLOCK_D=16,
        num_warps=8,
        num_stages=1,
    )
    return tuple(sums)
