"""Chaining templates, with eight durations in a vector. Shapes are in ``kernels.chaining``."""

import math

import numpy as np
from torch import Tensor

from hmmtorch.kernels.chaining import Chain
from hmmtorch.kernels.cpu.runtime import Array, array, inline, kernel
from hmmtorch.kernels.cpu.simd import LANES, keep_loops_rolled, load, maximum, splat, store


@inline
def _warp(densities: Array, rows: Array, size: int, start: int, longest: int, table: Array) -> None:
    """Fill ``table[u, LANES + t]`` with the best warp of frames up to ``t`` onto rows up to ``u``.

    All that no warp reaches stays ``-inf``.
    """
    table[0, LANES] = densities[rows[0], start]
    never = splat(-math.inf, table)
    for u in range(1, size):
        for t in range(0, min(2 * u + 1, longest), LANES):
            place = LANES + t
            onward = maximum(load(table, (u - 1, place - 1)), load(table, (u - 1, place - 2)))
            again = never
            if u > 1:
                again = load(table, (u - 2, place - 1)) + load(densities, (rows[u - 1], start + t))
            store(table, (u, place), maximum(onward, again) + load(densities, (rows[u], start + t)))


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
    table = np.full((rows.shape[1], longest + 2 * LANES), -math.inf, densities.dtype)
    for start in range(len(arrivals) - longest):
        least = -math.inf
        for junction in range(arrivals.shape[1]):
            least = max(least, arrivals[start, junction] - beam)
        for arc in range(len(sources)):
            ready = arrivals[start, sources[arc]]
            if ready < least or ready == -math.inf:
                continue
            k, target, size = templates[arc], targets[arc], sizes[templates[arc]]
            _warp(densities, rows[k], size, start, longest, table)
            ready, total, share = ready + log_weights[arc], 0.0, 1 / size
            for t in range(size // 2, longest if size == 1 else min(longest, 2 * size - 1)):
                if size == 1:
                    total += densities[rows[k, 0], start + t]
                else:
                    total = table[size - 1, LANES + t] * ((t + 1) * share)
                offer = ready + (total + log_durations[k, t])
                if offer > arrivals[start + t + 1, target]:
                    arrivals[start + t + 1, target] = offer
                    choices[start + t + 1, target] = arc * longest + t


def extend(densities: Tensor, chain: Chain, beam: float, arrivals: Tensor, choices: Tensor) -> None:
    _extend(array(densities), *map(array, chain), beam, array(arrivals), array(choices))
