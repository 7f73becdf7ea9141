"""Choosing the back end that runs an operator."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch

from hmmtorch.errors import check_choice

# Name -> package, and the device type that it needs.
_BACKENDS = {"reference": ("reference", None), "numba": ("cpu", "cpu")}
_DEFAULTS = {"cpu": "numba"}

# Not thread-local: autograd may run the backward pass on a thread of its own.
_forced: list[str] = []


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run the kernels on one back end, ``"reference"`` or ``"numba"``, within a ``with`` block.

    The environment variable ``HMMTORCH_BACKEND`` does the same for a whole process. Tensors on
    a device that the back end cannot serve keep their default.
    """
    _forced.append(check_choice("The back end", name, _BACKENDS))
    try:
        yield
    finally:
        _forced.pop()


def backend_name(device: torch.device) -> str:
    """The back end that tensors on ``device`` use now."""
    name = _forced[-1] if _forced else os.environ.get("HMMTORCH_BACKEND")
    if name:
        _, needs = _BACKENDS[check_choice("HMMTORCH_BACKEND", name, _BACKENDS)]
        if needs in (None, device.type):
            return name
    return _DEFAULTS.get(device.type, "reference")


def backend(family: str, device: torch.device) -> ModuleType:
    """The module that implements one family of kernels, ``"trellis"`` or ``"mixture"``."""
    package, _ = _BACKENDS[backend_name(device)]
    return importlib.import_module(f"hmmtorch.kernels.{package}.{family}")
