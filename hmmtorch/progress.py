"""Progress bars. They show on a terminal, and vanish when the work is done."""

import functools
import os
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


@functools.cache
def _console() -> Any:
    from rich.console import Console

    return Console(stderr=True)


def shows_bars() -> bool:
    """Return True if progress bars are shown: on a terminal or in a notebook, in rank 0."""
    return os.environ.get("RANK", "0") == "0" and (_console().is_terminal or _console().is_jupyter)


def track(items: Iterable[T], description: str, *, show: bool = True) -> Iterator[T]:
    """Yield ``items``, which must have a length, with a progress bar."""
    if show and shows_bars():
        from rich import progress

        yield from progress.track(items, description, console=_console(), transient=True)
    else:
        yield from items
