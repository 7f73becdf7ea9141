"""Keeping the feature cache within its size limit, without locks, while other jobs use it.

Listing a large cache is slow, so each job appends what it wrote to a ledger, and the cache is
listed only when the ledger's total passes the limit. Evicted entries are recomputed on demand.
"""

import contextlib
import logging
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from hmmtorch.atomic import write_atomically
from hmmtorch.errors import InputError

log = logging.getLogger(__name__)

_DEFAULT_GB = 20
_KEPT = 0.9  # Evict down to this fraction of the limit, so that the next few jobs need not evict.
# The folder may be a user's, so nothing else in it is touched.
_FOLDER, _ENTRY = re.compile("[0-9a-f]{16}|[0-9a-f]{2}"), re.compile("[0-9a-f]{30}")


def size_limit() -> float:
    """The feature cache's size limit, in bytes."""
    text = os.environ.get("HMMTORCH_CACHE_GB") or _DEFAULT_GB
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e9
    raise InputError(f"HMMTORCH_CACHE_GB must be a number of gigabytes, not {text!r}.")


def mark_used(entry: Path) -> None:
    with contextlib.suppress(OSError):  # Many file systems keep no access times.
        os.utime(entry)


def _entries(folder: Path, depth: int = 0) -> Iterator[tuple[float, int, Path]]:
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # Another job may have just removed it.
            if depth > 1 and _ENTRY.fullmatch(path.name):
                yield (status := path.stat()).st_mtime, status.st_size, path
            elif depth < 3 and _FOLDER.fullmatch(path.name):
                yield from _entries(path, depth + 1)


def _add_to_ledger(ledger: Path, n_written: int) -> float:
    try:
        total = sum(map(int, ledger.read_bytes().split()))
        with ledger.open("a") as file:
            file.write(f"{n_written}\n")
    except (OSError, ValueError):
        return math.inf
    return total + n_written


def make_room(root: Path, n_written: int, limit: float, in_use: Callable[[], set[Path]]) -> None:
    """After ``n_written`` bytes were added, remove the least recently used entries if need be."""
    if _add_to_ledger(ledger := root / ".usage", n_written) <= limit:
        return
    with contextlib.suppress(OSError):
        entries, needed = sorted(_entries(root)), in_use()
        total = sum(size for _, size, _ in entries)
        for _, size, path in entries if total > limit else ():
            if total > _KEPT * limit and path not in needed:
                path.unlink(missing_ok=True)
                total -= size
        if total > limit:
            message = "The features in use take %.3g GB, over HMMTORCH_CACHE_GB=%.3g. They stay."
            log.warning(message, total / 1e9, limit / 1e9)
        write_atomically(ledger, f"{total}\n".encode(), durable=False)
