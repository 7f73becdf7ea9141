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
"""Why a back end has been given up, by its name."""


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


def backend_name(device: torch.device) -> str:
    """The back end that tensors on ``device`` use now."""
    name = _forced[-1] if _forced else os.environ.get("HMMTORCH_BACKEND")
    if not name or not _serves(check_choice("HMMTORCH_BACKEND", name, _PACKAGES), device):
        name = _DEFAULTS.get(device.type, "reference")
    return "reference" if name in failures else name


def call(family: str, function: str, *args: Any) -> Any:
    """Run a function of one family of kernels, on the back end for the first argument's device.

    Triton is optional, and needs a C compiler and a supported card at run time. If it fails in
    any way, the reference takes over for the rest of the process.
    """
    name = backend_name(args[0].device)
    try:
        kernels = importlib.import_module(f"hmmtorch.kernels.{_PACKAGES[name]}.{family}")
        return getattr(kernels, function)(*args)
    except Exception as error:
        if name != "triton" or isinstance(error, torch.OutOfMemoryError):
            raise
        failures[name] = f"{type(error).__name__}: {error}"
    warnings.warn(
        f"Triton is missing or failed, so the slower torch reference will run. {failures[name]}",
        RuntimeWarning,
        stacklevel=2,
    )
    return call(family, function, *args)
