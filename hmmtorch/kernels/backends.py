"""Choosing the back end that runs an operator."""

import importlib
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from hmmtorch.errors import check_choice

_PACKAGES = {"reference": "reference", "numba": "cpu", "triton": "gpu"}
_DEFAULTS = {"cpu": "numba", "cuda": "triton"}

# Not thread-local: autograd may run the backward pass on a thread of its own.
_forced: list[str] = []

failures: dict[str, str] = {}
"""Why Triton has been given up, by family of kernels, or under "triton" for them all."""


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run the kernels on ``"reference"``, ``"numba"`` or ``"triton"`` within a ``with`` block.

    The environment variable ``HMMTORCH_BACKEND`` does the same for a whole process. Tensors on
    a device that the back end cannot serve keep their default.
    """
    _forced.append(check_choice("The back end", name, _PACKAGES))
    try:
        yield
    finally:
        _forced.pop()


def _serves(name: str, device: torch.device) -> bool:
    interpreted = name == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    return name in ("reference", _DEFAULTS.get(device.type)) or interpreted


def backend_name(device: torch.device, family: str = "") -> str:
    """The back end that tensors on ``device`` use now, for one family of kernels or for most."""
    name = _forced[-1] if _forced else os.environ.get("HMMTORCH_BACKEND")
    if not name or not _serves(check_choice("HMMTORCH_BACKEND", name, _PACKAGES), device):
        name = _DEFAULTS.get(device.type, "reference")
    return "reference" if name in failures or (name == "triton" and family in failures) else name


def call(family: str, function: str, *args: Any) -> Any:
    """Run a function of one family of kernels, on the back end for the first argument's device.

    Triton is optional, and needs a C compiler and a supported card at run time. If a family
    fails in any way, the reference takes that family over for the rest of the process.
    """
    name = backend_name(args[0].device, family)
    try:
        kernels = importlib.import_module(f"hmmtorch.kernels.{_PACKAGES[name]}.{family}")
        return getattr(kernels, function)(*args)
    except Exception as error:
        if name != "triton" or isinstance(error, torch.OutOfMemoryError):
            raise
        missing = isinstance(error, ImportError) and (error.name or "").split(".")[0] == "triton"
        failures[name if missing else family] = reason = f"{type(error).__name__}: {error}"
    what = "is missing" if missing else f"failed in the {family} kernels"
    message = f"Triton {what}, so the slower torch reference will run instead. {reason}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return call(family, function, *args)
