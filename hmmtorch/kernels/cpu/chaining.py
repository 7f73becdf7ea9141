"""The template search, eight start frames per vector. Shapes are in ``kernels.chaining``."""

import math

import numpy as np
from torch import Tensor

from hmmtorch.kernels.chaining import Chain
from hmmtorch.kernels.cpu.support.runtime import Array, array, inline, kernel
from hmmtorch.kernels.cpu.support.simd import LANES, keep_loops_rolled, load, maximum, splat, store


@inline
def _warp(
    densities: Array, rows: Array, size: int, start: int, table: Array, totals: Array
) -> None:
    """Set ``totals[t]`` to the score of ``t + 1`` frames from each of eight starts.

    ``table[u, 2 + t]`` is their best DTW score against template rows up to ``u``. Unreachable
    cells stay ``-inf``.
    """
    longest, first = len(totals), load(densities, (rows[0], start))
    store(table, (0, 2, 0), first)
    store(totals, (0, 0), first)
    for t in range(1, longest if size == 1 else 0):
        first = first + load(densities, (rows[0], start + t))
        store(totals, (t, 0), first)
    for u in range(1, size):
        for t in range((u + 1) // 2, min(2 * u + 1, longest)):
            best = maximum(load(table, (u - 1, t + 1, 0)), load(table, (u - 1, t, 0)))
            if u > 1:
                again = load(table, (u - 2, t + 1, 0)) + load(densities, (rows[u - 1], start + t))
                best = maximum(best, again)
            best = best + load(densities, (rows[u], start + t))
            store(table, (u, t + 2, 0), best)
            if u == size - 1:
                store(totals, (t, 0), best * splat((t + 1) / size, best))


@kernel
def _extend(
    densities: Array,
    rows: Array,
    sizes: Array,
    log_durations: Array,
    sources: Array,
    targets: Array,
    templates: Array,
    log_weights: Array,
    beam: float,
    arrivals: Array,
    choices: Array,
) -> None:
    keep_loops_rolled()
    longest = log_durations.shape[1]
    table = np.full((rows.shape[1], longest + 2, LANES), -math.inf, densities.dtype)
    # A template is warped only once it is within the beam, for eight start frames at a time.
    totals = np.empty((len(sizes), longest, LANES), densities.dtype)
    warped = np.full(len(sizes), -LANES)
    for start in range(len(arrivals) - longest):
        least = -math.inf
        for junction in range(arrivals.shape[1]):
            least = max(least, arrivals[start, junction] - beam)
        for arc in range(len(sources)):
            ready = arrivals[start, sources[arc]]
            if ready < least or ready == -math.inf:
                continue
            k, target, size = templates[arc], targets[arc], sizes[templates[arc]]
            if start >= warped[k] + LANES:
                _warp(densities, rows[k], size, start, table, totals[k])
                warped[k] = start
            ready, lane = ready + log_weights[arc], start - warped[k]
            for t in range(size // 2, longest if size == 1 else min(longest, 2 * size - 1)):
                offer = ready + (totals[k, t, lane] + log_durations[k, t])
                if offer > arrivals[start + t + 1, target]:
                    arrivals[start + t + 1, target] = offer
                    choices[start + t + 1, target] = arc * longest + t


def extend(densities: Tensor, chain: Chain, beam: float, arrivals: Tensor, choices: Tensor) -> None:
    _extend(array(densities), *map(array, chain), beam, array(arrivals), array(choices))
