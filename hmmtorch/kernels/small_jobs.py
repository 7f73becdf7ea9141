"""Running a process's first small calls uncompiled, until loading numba's kernels would pay.

The costs are estimated from the shapes and not timed, so a program always takes the same path.
"""

import importlib
import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

_MOST_CELLS = 1 << 18  # Frames times arcs, or times the Gaussians' parameters, in one call.
_PER_CALL, _PER_FRAME, _PER_CELL = 1.5e-4, 4e-5, 1e-8  # Seconds.

seconds_left = 1.0
"""About what it takes to import numba and load the kernels, once they have been compiled."""


def stop() -> None:
    """Use the compiled kernels from now on."""
    global seconds_left
    seconds_left = -math.inf


def is_small(frames: Tensor, per_frame: int) -> bool:
    return seconds_left > 0 and math.prod(frames.shape[:2]) * per_frame <= _MOST_CELLS


def _reference(family: str) -> Any:
    return importlib.import_module(f"hmmtorch.kernels.reference.{family}")


def stand_in(family: str, function: str, inputs: Any, *rest: Any) -> Callable[..., Any] | None:
    """A function to call in place of the compiled kernel, if that is not yet worth loading."""
    global seconds_left
    if seconds_left <= 0 or family not in ("mixture", "sampling", "trellis"):
        return None
    if family == "mixture":
        frames, per_frame, n_steps = inputs.frames, inputs.inverse_std[0].numel(), 0
    elif family == "sampling":
        rows, (*_, paths) = inputs, rest
        frames, per_frame, n_steps = paths.mT, paths.shape[1] * rows.shape[2], paths.shape[2]
    else:
        frames, log_trans = inputs.log_emissions, inputs.log_trans
        per_frame, n_steps = log_trans[0].numel(), frames.shape[1]
        ends = inputs.log_end if function == "backward" else inputs.log_start
        small = is_small(frames, per_frame)
        if small and _reference("ergodic").suits(frames, log_trans, ends, inputs.banded):
            family, n_steps = "ergodic", n_steps // 10 if function == "viterbi" else 0
    n_cells = math.prod(frames.shape[:2]) * per_frame
    seconds_left -= _PER_CALL + _PER_FRAME * n_steps + _PER_CELL * n_cells
    if not is_small(frames, per_frame):
        stop()
        return None
    return getattr(_reference(family), function)
