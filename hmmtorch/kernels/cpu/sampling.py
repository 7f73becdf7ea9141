"""Tracing state paths back a frame at a time. Shapes are in ``kernels.sampling``."""

import math

import numpy as np
from torch import Tensor

from hmmtorch.kernels.arcs import Incoming
from hmmtorch.kernels.cpu.support.runtime import Array, array, kernel
from hmmtorch.kernels.cpu.support.threads import count_parts, run


@kernel
def _walk_back(
    part: int,
    n_parts: int,
    rows: Array,
    sources: Array,
    log_weights: Array,
    firsts: Array,
    uniform: Array,
    lengths: Array,
    best: bool,
    paths: Array,
) -> None:
    arrivals, n_paths = np.empty(sources.shape[1]), paths.shape[1]
    for item in range(part, len(paths) * n_paths, n_parts):
        b, k = item // n_paths, item % n_paths
        g, path = b % len(sources), paths[b, k]
        for t in range(lengths[b] - 2, -1, -1):
            row, node = rows[b, t % rows.shape[1]], path[t + 1]
            first, stop = firsts[g, node], firsts[g, node + 1]
            top, total, choice = -math.inf, 0.0, first
            for arc in range(first, stop):
                arrivals[arc] = row[sources[g, arc]] + log_weights[g, arc]
                if arrivals[arc] > top:
                    top, choice = arrivals[arc], arc
            if not best:
                for arc in range(first, stop):
                    total += math.exp(arrivals[arc] - top)
                    arrivals[arc] = total
                choice = first
                while choice < stop - 1 and arrivals[choice] <= uniform[b, k, t] * total:
                    choice += 1
            path[t] = sources[g, choice] if choice < stop else 0


def walk_back(
    rows: Tensor, arcs: Incoming, uniform: Tensor, lengths: Tensor, best: bool, paths: Tensor
) -> None:
    graph = arcs.sources, arcs.log_weights, arcs.firsts
    n_parts = count_parts(paths[..., 0].numel(), 100 * paths.numel())
    run(_walk_back, n_parts, *map(array, (rows, *graph, uniform, lengths)), best, array(paths))
