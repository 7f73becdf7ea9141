"""Where files are: the user's paths, and hmmtorch's own cache."""

import os
from pathlib import Path

PathLike = str | os.PathLike[str]


def user_path(path: PathLike) -> Path:
    """A path as a user gave it. On a command line, a folder named 2024 arrives as a number."""
    return Path(str(path)).expanduser()


def cache_root() -> Path:
    """``$HMMTORCH_CACHE``, or ``hmmtorch`` in the user's cache folder."""
    if chosen := os.environ.get("HMMTORCH_CACHE"):
        return user_path(chosen)
    return user_path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "hmmtorch"
