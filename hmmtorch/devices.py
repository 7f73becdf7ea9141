"""What differs between devices: their widest float, their room, and how data reaches them."""

import torch
from torch import Tensor

_WITHOUT_FLOAT64 = {"mps"}
_ROOM = 256 << 20  # Bytes, where the device's memory is not known.


def widest(device: torch.device) -> torch.dtype:
    """The dtype of sums and forward variables: float64, if the device has it."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def wide(tensor: Tensor) -> Tensor:
    """``tensor.double()``, or as near as its device comes."""
    return tensor.to(widest(tensor.device))


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to a device. From pinned memory, the host need not wait for a GPU to be ready."""
    if tensor.dtype == torch.float64:
        tensor = tensor.to(widest(device))
    if device.type == "cuda" and tensor.device.type == "cpu":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def room_for_data(device: torch.device) -> int:
    """The most bytes of frames that stay on a device unasked."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory // 8
    return _ROOM
