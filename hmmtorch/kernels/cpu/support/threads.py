"""Running a kernel on as many threads as torch is allowed.

After each parallel operation, torch's OpenMP workers spin for milliseconds in case another comes.
Threads of our own would share the cores with them, and lose about a third of their speed. So
where torch's OpenMP runtime is accessible, its workers run the kernels. numba's pool is
never used: starting it can reset torch's thread count.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from hmmtorch.devices import usable_threads

# About 50 microseconds of vector operations. Less is not worth waking a thread for.
_WORK_PER_THREAD = 100_000
_ITEMS_PER_THREAD = 3

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def count_parts(n_items: int, work: int, *, sums: bool = False) -> int:
    """The number of parts to split ``n_items`` into, given ``work`` vector operations in total.

    Several parts per thread balance the load when a core is slow.

    Args:
        sums: Each part needs separate accumulators to zero and reduce, so use one part per thread.
    """
    threads = usable_threads()
    each = 1 if sums or threads == 1 else min(8, 1 + work // (16 * threads * _WORK_PER_THREAD))
    return max(1, min(threads * each, n_items, work // _WORK_PER_THREAD))


@functools.cache
def _openmp() -> Any:
    """What ``#pragma omp parallel`` calls in the runtime that torch links, if it has one."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="hmmtorch")


def _on_threads(work: Callable[..., None]) -> None:
    if parallel := _openmp():
        # Use all of torch's threads: a smaller OpenMP team makes the runtime destroy the rest.
        parallel(_Task(work), None, torch.get_num_threads(), 0)
        return
    others = [_pool(os.getpid()).submit(work) for _ in range(torch.get_num_threads() - 1)]
    work()
    for future in others:
        future.result()


def run(compiled: Any, n_parts: int, *args: Any) -> None:
    """Call ``compiled(part, n_parts, *args)`` for every part, in parallel."""
    if n_parts == 1:
        compiled(0, 1, *args)
        return
    waiting, finished, errors = iter(range(n_parts)), [], []

    def work(*_: Any) -> None:
        try:
            for part in waiting:
                finished.append(compiled(part, n_parts, *args))
        except BaseException as error:  # It cannot be raised through the C runtime.
            errors.append(error)

    _on_threads(work)
    if errors:
        raise errors[0]
    if len(finished) < n_parts:  # Only an interrupt can stop a worker outside its `try`.
        raise KeyboardInterrupt


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any] | None:
    """``function`` of each item, with no gradient, each on one thread. None if there are too few.

    Threads that share an operation wait for each other at its end, which takes a whole time slice
    if another process has a core. Here they wait only once.
    """
    if not (_openmp() and len(items) >= _ITEMS_PER_THREAD * usable_threads() > _ITEMS_PER_THREAD):
        return None
    results: dict[int, Any] = {}

    def work(index: int, _: int) -> None:
        with torch.no_grad():
            results[index] = function(items[index])

    run(work, len(items))
    return [results[index] for index in range(len(items))]
