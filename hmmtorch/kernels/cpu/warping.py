"""Time warping, with eight templates in a vector. Shapes are in ``kernels.warping``."""

import numpy as np
from torch import Tensor

from hmmtorch.kernels.cpu.support.runtime import Array, array, helper, kernel
from hmmtorch.kernels.cpu.support.simd import (
    LANES,
    fma,
    keep_loops_rolled,
    load,
    load_first,
    minimum,
    splat,
    store,
)
from hmmtorch.kernels.cpu.support.threads import count_parts, run
from hmmtorch.kernels.inputs import WarpInputs


@helper
def _backtrace(
    costs: Array, table: Array, t: int, u: int, k: int, limited: bool, diagonal: int, uses: Array
) -> None:
    """Recompute the backpointers. Both axes of ``table`` have two leading padding cells."""
    keep_loops_rolled()
    lane = k % LANES
    while t >= 0 and u >= 0:
        here = costs[t, u, k]
        across = table[t + 1, u + 1, lane] + diagonal * here
        down, along = table[t + 1, u + 2, lane], table[t + 2, u + 1, lane]
        if limited:
            down = table[t, u + 1, lane] + costs[max(t - 1, 0), u, k]
            along = table[t + 1, u, lane]
        if across <= min(down, along) + here:
            uses[t, u, k] += diagonal
            t, u = t - 1, u - 1
            continue
        uses[t, u, k] += 1
        if down > along:
            t, u = (t - 1, u - 2) if limited else (t, u - 1)
        elif limited:
            uses[t - 1, u, k] += 1
            t, u = t - 2, u - 1
        else:
            t -= 1


@kernel
def _warp(
    part: int,
    n_parts: int,
    costs: Array,
    lengths: Array,
    sizes: Array,
    limited: bool,
    diagonal: int,
    totals: Array,
    uses: Array,
) -> None:
    keep_loops_rolled()
    n_batch, n_frames, n_rows, n_templates = costs.shape
    n_vectors, trace = (n_templates + LANES - 1) // LANES, uses.shape[1] > 0
    # Without a backtrace, a ring buffer of four rows is enough.
    table = np.empty((n_frames + 2 if trace else 4, n_rows + 2, LANES), costs.dtype)
    turns, weight = -1 if trace else 3, splat(diagonal, costs)
    for item in range(part, n_batch * n_vectors, n_parts):
        b, k = item // n_vectors, item % n_vectors * LANES
        rest = min(LANES, n_templates - k)
        longest = 0
        for lane in range(rest):
            longest = max(longest, sizes[k + lane])
        never = splat(np.inf, costs)
        for row in range(len(table)):
            for u in range(longest + 2 if row < 2 else 2):
                store(table, (row, u, 0), never)
        for t in range(lengths[b]):
            now, before, earlier = (t + 2) & turns, (t + 1) & turns, t & turns
            value = never
            for u in range(longest):
                here = load_first(costs, (b, t, u, k), rest)
                across = load(table, (before, u + 1, 0)) if t + u else splat(0.0, costs)
                if limited:
                    above = load_first(costs, (b, max(t - 1, 0), u, k), rest)
                    down = load(table, (earlier, u + 1, 0)) + above
                    value = load(table, (before, u, 0))
                else:
                    down = load(table, (before, u + 2, 0))
                value = minimum(value + here, minimum(down + here, fma(here, weight, across)))
                store(table, (now, u + 2, 0), value)
        for lane in range(rest):
            t, u = lengths[b] - 1, sizes[k + lane] - 1
            totals[b, k + lane] = table[(t + 2) & turns, u + 2, lane]
            if trace and abs(totals[b, k + lane]) < np.inf:
                _backtrace(costs[b], table, t, u, k + lane, limited, diagonal, uses[b])


def warp(inputs: WarpInputs, totals: Tensor, uses: Tensor) -> None:
    costs, lengths, sizes, limited, diagonal, _ = inputs
    n_parts = count_parts(len(costs) * -(-len(sizes) // LANES), costs.numel())
    arrays = array(costs), array(lengths), array(sizes), limited, diagonal
    run(_warp, n_parts, *arrays, array(totals), array(uses))
