"""User-supplied paths, and the location of hmmtorch's cache."""

import os
from pathlib import Path

PathLike = str | os.PathLike[str]


def user_path(path: PathLike) -> Path:
    """Convert to a Path and expand ``~``. On a command line, a folder named 2024 is an int."""
    return Path(str(path)).expanduser()


def cache_root() -> Path:
    """``$HMMTORCH_CACHE``, or ``hmmtorch`` in the user's cache folder."""
    if chosen := os.environ.get("HMMTORCH_CACHE"):
        return user_path(chosen)
    return user_path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "hmmtorch"
