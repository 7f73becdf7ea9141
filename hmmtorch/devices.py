"""Differences between devices: float64 support, memory budget and host-to-device copies."""

import contextlib
import functools
import math
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor, nn

M = TypeVar("M", bound=nn.Module)

_WITHOUT_FLOAT64 = {"mps"}
_CGROUP = Path("/sys/fs/cgroup")
_DEFAULT_DATA_BYTES = 256 << 20  # Used where the device's memory is not known.


def widest_dtype(device: torch.device) -> torch.dtype:
    """The dtype of sums and forward variables: float64, if the device has it."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def has_fast_bfloat16(device: torch.device) -> bool:
    """Return True if the device multiplies bfloat16 in hardware. Others emulate it, slowly."""
    if device.type == "cpu":
        return torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()
    return device.type == "cuda" and torch.cuda.get_device_properties(device).major >= 8


def is_transformed() -> bool:
    """Return True inside a ``torch.func`` transform, such as ``grad`` or ``vmap``."""
    return torch._C._are_functorch_transforms_active()


def is_at_hand(tensor: Tensor) -> bool:
    """Return True if code may branch on the values: a plain CPU tensor that is not being traced."""
    if torch.compiler.is_compiling() or not tensor.is_cpu or type(tensor) is not Tensor:
        return False
    return not (is_transformed() or torch._C._len_torch_dispatch_stack() or torch._C._is_tracing())


def wide(tensor: Tensor) -> Tensor:
    """``tensor.double()``, or float32 on a device without float64."""
    return tensor if tensor.dtype is torch.float64 else tensor.to(widest_dtype(tensor.device))


def compute_dtype(parameter: Tensor) -> torch.dtype:
    """The dtype of scores that depend on ``parameter``."""
    return torch.promote_types(parameter.dtype, torch.float32)


def at_least_float32(tensor: Tensor) -> Tensor:
    """Cast half precision to float32, so that it is used for storage but not for arithmetic."""
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


def clamp_positive(values: Tensor) -> Tensor:
    """Clamp to a tiny positive value of the dtype, for use as a denominator."""
    return values.clamp(min=1e-300 if values.dtype == torch.float64 else 1e-37)


def to_supported_dtype(tensor: Tensor, device: torch.device) -> Tensor:
    """Cast float64 to float32 if ``device`` does not support it."""
    return tensor.to(widest_dtype(device)) if tensor.dtype == torch.float64 else tensor


def module_to_device(module: M, device: torch.device) -> M:
    """``module.to(device)``, cast to float32 if the device has no float64."""
    return (module if widest_dtype(device) == torch.float64 else module.float()).to(device)


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to a device. From pinned memory, the host need not wait for a GPU to be ready."""
    tensor = to_supported_dtype(tensor, device)
    if device.type == "cuda" and tensor.device.type == "cpu":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


@functools.cache
def _cpu_quota(root: Path) -> float:
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # With no quota, it is "max" or -1.
            quota, period = map(int, " ".join((root / x).read_text() for x in names).split())
            return math.ceil(quota / period) if quota > 0 else math.inf
    return math.inf


def usable_threads() -> int:
    """torch's thread count, capped at a container's CPU quota, which torch itself ignores."""
    return int(min(torch.get_num_threads(), _cpu_quota(_CGROUP)))


def room_for_data(device: torch.device) -> int:
    """The size in bytes up to which a data set is automatically kept on the device."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // 8
    return _DEFAULT_DATA_BYTES
