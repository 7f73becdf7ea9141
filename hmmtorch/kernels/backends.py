"""Choosing the back end that runs an operator."""

import importlib
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from hmmtorch.errors import check_choice
from hmmtorch.kernels.small_jobs import stand_in

_PACKAGES = {"reference": "reference", "numba": "cpu", "triton": "gpu"}
_DEFAULTS = {"cpu": "numba", "cuda": "triton"}

# Not thread-local: autograd may run the backward pass on a thread of its own.
_forced: list[str] = []

failures: dict[str, str] = {}
"""The error that disabled Triton, keyed by kernel family, or by "triton" for all families."""

# OpenMP's threads do not survive a fork, and the child would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


class HostNeededError(Exception):
    """The device has no beam kernel. Plain torch would take hours there, so the CPU must search."""


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Select the back end that runs the kernels within a ``with`` block.

    The environment variable ``HMMTORCH_BACKEND`` does the same for a whole process. Tensors on
    a device that the back end does not support keep their default back end.

    Args:
        name: ``"numba"`` (the default on a CPU), ``"triton"`` (the default on CUDA) or
            ``"reference"`` (plain torch, on any device).

    Example:
        >>> import torch, hmmtorch as ht
        >>> hmm = ht.HMM(ht.GaussianMixture.from_parameters([[0.0], [5.0]], [[1.0], [1.0]]))
        >>> with ht.use_backend("reference"):
        ...     best = hmm.viterbi([torch.tensor([0.1, 4.9, 5.2])])
        >>> best.paths[0].tolist()
        [0, 1, 1]
    """
    _forced.append(check_choice("The back end name", name, _PACKAGES))
    try:
        yield
    finally:
        _forced.pop()


def _chosen() -> str | None:
    return _forced[-1] if _forced else os.environ.get("HMMTORCH_BACKEND")


def _serves(name: str, device: torch.device) -> bool:
    interpreted = name == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    return name in ("reference", _DEFAULTS.get(device.type)) or interpreted


def backend_name(device: torch.device, family: str = "") -> str:
    """The current back end for ``device``, allowing for a Triton failure in ``family``."""
    name = _chosen()
    if not name or not _serves(check_choice("HMMTORCH_BACKEND", name, _PACKAGES), device):
        name = _DEFAULTS.get(device.type, "reference")
    return "reference" if name in failures or (name == "triton" and family in failures) else name


def call(family: str, function: str, *args: Any) -> Any:
    """Run a function of one family of kernels, on the back end for the first tensor's device.

    Triton is optional, and needs a C compiler and a supported GPU at run time. If a family
    fails in any way, it falls back to the reference back end for the rest of the process.
    """
    first = args[0][0] if isinstance(args[0], tuple) else args[0]
    name = backend_name(first.device, family)
    if (family, name) == ("beam", "reference") and not first.is_cpu:
        raise HostNeededError
    if name == "numba" and not _chosen() and (other := stand_in(family, function, *args)):
        return other(*args)
    try:
        kernels = importlib.import_module(f"hmmtorch.kernels.{_PACKAGES[name]}.{family}")
        return getattr(kernels, function)(*args)
    except Exception as error:
        if name != "triton" or isinstance(error, torch.OutOfMemoryError):
            raise
        missing = isinstance(error, ImportError) and (error.name or "").split(".")[0] == "triton"
        failures[name if missing else family] = reason = f"{type(error).__name__}: {error}"
    what = "is missing" if missing else f"failed in the {family} kernels"
    message = f"Triton {what}, so slower code will run instead. {reason}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return call(family, function, *args)
