"""Compiling numba kernels, and laying out their arrays."""

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.kernels.cpu.support.simd import LANES

log = logging.getLogger(__name__)

Array = NDArray[Any]

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _Announcer(event.Listener):
    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].py_func.__module__.startswith("hmmtorch."):
            self._announce()

    def on_end(self, compiling: Any) -> None:
        pass

    @staticmethod
    @functools.cache
    def _announce() -> None:
        log.info("Compiling the CPU kernels that this needs. They are kept for later runs.")


event.register("numba:compile", _Announcer())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache the result on disk if a writable location exists.

    No ``fastmath``: it assumes that there are no infinities, and forbidden arcs are ``-inf``.
    """
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # No cache directory is writable.
        compiled.enable_caching()
        # On a full disk, or past a limit on a file's size, a kernel is only left out of the cache.
        compiled._cache._guard_against_spurious_io_errors = lambda: contextlib.suppress(OSError)
    return compiled


# For functions that only kernels call. Entry points for Python would double their compile time.
# They may not allocate, so numba need not count references to their arrays, which is slow.
helper = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
inline = numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)
allocating = numba.njit(no_cpython_wrapper=True, **_OPTIONS)


def array(tensor: Tensor) -> Array:
    """A tensor's values as a C-contiguous array, without a copy if possible."""
    return np.ascontiguousarray(tensor.numpy(force=True))


def padded(values: Array, fill: float, *, axis: int = -1) -> Array:
    """A C-contiguous copy with ``axis`` padded by ``fill`` to a multiple of ``LANES``."""
    shape = list(values.shape)
    shape[axis] += -shape[axis] % LANES
    result = np.full(shape, fill, values.dtype)
    result[tuple(slice(size) for size in values.shape)] = values
    return result


def negligible(values: Array) -> float:
    """The threshold below which a posterior is flushed to zero, to avoid denormal products."""
    return 1e-30 if values.dtype == np.float32 else 1e-250
