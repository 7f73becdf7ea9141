"""What differs between devices: their widest float, their room, and how data reaches them."""

from typing import TypeVar

import torch
from torch import Tensor, nn

M = TypeVar("M", bound=nn.Module)

_WITHOUT_FLOAT64 = {"mps"}
_ROOM = 256 << 20  # Bytes, where the device's memory is not known.


def widest(device: torch.device) -> torch.dtype:
    """The dtype of sums and forward variables: float64, if the device has it."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def wide(tensor: Tensor) -> Tensor:
    """``tensor.double()``, or as near as its device comes."""
    return tensor.to(widest(tensor.device))


def above_zero(values: Tensor) -> Tensor:
    """Raised to nearly the least float of their dtype, so that they can divide."""
    return values.clamp(min=1e-300 if values.dtype == torch.float64 else 1e-37)


def narrowed(tensor: Tensor, device: torch.device) -> Tensor:
    """In a dtype that ``device`` has."""
    return tensor.to(widest(device)) if tensor.dtype == torch.float64 else tensor


def moved(module: M, device: torch.device) -> M:
    """``module.to(device)``, in dtypes that it has."""
    return (module if widest(device) == torch.float64 else module.float()).to(device)


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to a device. From pinned memory, the host need not wait for a GPU to be ready."""
    tensor = narrowed(tensor, device)
    if device.type == "cuda" and tensor.device.type == "cpu":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def room_for_data(device: torch.device) -> int:
    """The most bytes of frames that stay on a device unasked."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // 8
    return _ROOM
