"""Progress bars. They show on a terminal, and vanish when the work is done."""

import os
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import track as _track

T = TypeVar("T")

console = Console(stderr=True)


def track(items: Iterable[T], description: str, *, show: bool = True) -> Iterator[T]:
    """Yield ``items``, which must have a length, with a progress bar. Only rank 0 shows it."""
    if show and os.environ.get("RANK", "0") == "0" and (console.is_terminal or console.is_jupyter):
        yield from _track(items, description, console=console, transient=True)
    else:
        yield from items
