"""Launching a Triton kernel."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor


def launch(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
    """Run on the first argument's device. Triton would use the current one, whichever that is."""
    device = args[0].device
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[grid](*args, **constants)


def block(size: int, limit: int) -> int:
    """A tile's side: the power of two that covers ``size``, from 2 up to ``limit``."""
    return min(limit, max(2, 1 << (size - 1).bit_length()))


def strided(tensor: Tensor, n_leading: int) -> tuple[Any, ...]:
    """A tensor whose other axes are contiguous, then the strides of its leading ones.

    An axis of size 1 gets stride 0, so that it broadcasts, and an expanded one is not copied.
    """
    if not tensor[(0,) * n_leading].is_contiguous():
        tensor = tensor.contiguous()
    return tensor, *(tensor.stride(axis) * (tensor.shape[axis] > 1) for axis in range(n_leading))
