"""The choices made before training: the device and the sample rate."""

import re
from collections.abc import Sequence

import torch

from hmmtorch.data import Utterance
from hmmtorch.data.formats.audio import sample_rate_of
from hmmtorch.errors import InputError

HIGHEST_RATE = 16_000


def check_device_name(name: str | torch.device) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:(0|[1-9]\d?))?", str(name)):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}.")


def choose_device(name: str | torch.device) -> torch.device:
    """The device for ``auto``, ``cpu``, ``cuda`` or ``cuda:N``."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    check_device_name(name)
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name} was asked for, but torch sees {torch.cuda.device_count()} CUDA "
            "devices. Use device=cpu or device=auto."
        )
    return device


def choose_sample_rate(utterances: Sequence[Utterance]) -> int:
    """The lowest sample rate among the recordings, capped at 16 kHz."""
    return min(HIGHEST_RATE, *(sample_rate_of(utterance.path) for utterance in utterances))
