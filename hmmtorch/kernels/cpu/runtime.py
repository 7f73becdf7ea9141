"""Compiling numba kernels, and running them on threads."""

import contextlib
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.kernels.cpu.simd import LANES

Array = NDArray[Any]

# About 100 microseconds of vector operations. Less is not worth waking a thread for.
_WORK_PER_THREAD = 200_000


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the result on disk if there is anywhere to write.

    No ``fastmath``: it assumes that there are no infinities, and forbidden arcs are ``-inf``.
    """
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # Neither the install nor the home is writable.
        compiled.enable_caching()
    return compiled


inline = numba.njit(forceinline=True, error_model="numpy")


def array(tensor: Tensor) -> Array:
    """A tensor's values as a C-contiguous array, without a copy where it can be."""
    return np.ascontiguousarray(tensor.numpy(force=True))


def padded(values: Array, fill: float, *, axis: int = -1) -> Array:
    """A C-contiguous copy whose ``axis`` holds a whole number of vectors."""
    shape = list(values.shape)
    shape[axis] += -shape[axis] % LANES
    result = np.full(shape, fill, values.dtype)
    result[tuple(slice(size) for size in values.shape)] = values
    return result


def negligible(values: Array) -> float:
    """A posterior that counts as zero, high enough that its products are not denormal."""
    return 1e-30 if values.dtype == np.float32 else 1e-250


def n_threads(n_items: int, work: int) -> int:
    """How many threads should share ``n_items`` that take ``work`` vector operations in all."""
    return max(1, min(torch.get_num_threads(), n_items, work // _WORK_PER_THREAD))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="hmmtorch")


def run(compiled: Any, n_parts: int, *args: Any) -> None:
    """Call ``compiled(part, n_parts, *args)`` for every part, each on its own thread.

    numba's own pool is not used: starting it can reset torch's thread count.
    """
    pool = _pool(os.getpid())
    others = [pool.submit(compiled, part, n_parts, *args) for part in range(1, n_parts)]
    compiled(0, n_parts, *args)
    for future in others:
        future.result()
