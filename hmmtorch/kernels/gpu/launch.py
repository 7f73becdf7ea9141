"""Launching a Triton kernel."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

_REGISTERS = 1 << 16  # Of a block.

SERIAL = {"num_stages": 1}
"""For a recursion. Software pipelining would fetch a row before the barrier that makes it valid."""


def launch(
    kernel: Any, grid: tuple[int, ...], *args: Any, registers: int = 255, **constants: Any
) -> None:
    """Run on the first argument's device. Triton would use the current one, whichever that is.

    ptxas uses the ``registers`` that it is allowed, at the cost of resident warps, and with no
    stated limit it spills. So a kernel that fits in fewer should say so.
    """
    device = args[0].device
    if not torch.version.hip:
        constants["maxnreg"] = min(registers, _REGISTERS // (32 * constants.get("num_warps", 4)))
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[grid](*args, **constants)


def block(size: int, limit: int, least: int = 2) -> int:
    """A tile's side: the power of two that covers ``size``, from ``least`` up to ``limit``."""
    return min(limit, max(least, 1 << max(0, size - 1).bit_length()))


def cdiv(size: int, step: int) -> int:
    return -(-size // step)


def has_tf32(device: torch.device) -> bool:
    """NVIDIA's GPUs have it from sm_80 on, so a T4 does not."""
    recent = device.type != "cuda" or torch.cuda.get_device_properties(device).major >= 8
    return recent and not torch.version.hip


def precision(operand: Tensor) -> str:
    """Of ``tl.dot``. Three TF32 products are as exact as one in float32."""
    return "tf32x3" if operand.dtype == torch.float32 and has_tf32(operand.device) else "ieee"


def strided(tensor: Tensor, n_leading: int) -> tuple[Any, ...]:
    """A tensor whose other axes are contiguous, then the strides of its leading ones.

    An axis of size 1 gets stride 0, so that it broadcasts, and an expanded one is not copied.
    """
    if not (tensor.is_contiguous() or tensor[(0,) * n_leading].is_contiguous()):
        tensor = tensor.contiguous()
    return tensor, *(tensor.stride(axis) * (tensor.shape[axis] > 1) for axis in range(n_leading))
