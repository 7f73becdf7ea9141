"""The choices made before training: the device and the sample rate."""

import functools
import os
import re
import warnings
from collections.abc import Sequence

import torch

from hmmtorch.data import Utterance
from hmmtorch.data.formats.audio import sample_rate_of
from hmmtorch.errors import InputError

HIGHEST_RATE = 16_000


def check_device_name(name: str | torch.device) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:(0|[1-9]\d?))?", str(name)):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}.")


@functools.cache
def _fault_of(device: torch.device) -> str | None:
    """The error from a trivial kernel on the GPU, or None. New torch builds drop old GPUs."""
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.ones(2, device=device).cumsum(0).cpu()
    except RuntimeError as error:
        return str(error).strip().partition("\n")[0]
    return None


def choose_device(name: str | torch.device) -> torch.device:
    """The device for ``auto``, ``cpu``, ``cuda`` or ``cuda:N``."""
    check_device_name(name)
    best = "cuda" if name == "auto" and torch.cuda.is_available() else "cpu"
    device = torch.device(best if name == "auto" else name)
    if device.type == "cpu":
        return device
    if (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name} was asked for, but torch sees {torch.cuda.device_count()} CUDA "
            "devices. Use device=cpu or device=auto."
        )
    own = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    if fault := _fault_of(own if device.index is None and "LOCAL_RANK" in os.environ else device):
        message = f"torch {torch.__version__} cannot use this GPU ({fault}). Try another build."
        if name != "auto":
            raise InputError(f"{message} Or set device=cpu.")
        warnings.warn(f"{message} Running on the CPU.", stacklevel=1)
    return torch.device("cpu") if fault else device


def choose_sample_rate(utterances: Sequence[Utterance]) -> int:
    """The lowest sample rate among the recordings, capped at 16 kHz."""
    return min(HIGHEST_RATE, *(sample_rate_of(utterance.path) for utterance in utterances))
