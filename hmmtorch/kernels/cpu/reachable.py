"""Diagonal mixtures' scores, only where a search could need them."""

# mypy: allow-untyped-defs

import math

import numpy as np

from hmmtorch.kernels.cpu.support.runtime import helper, kernel

_NEGLIGIBLE = -16.0  # A component's log density, relative to the best.


@helper
def _score(x, means, inverse_std, log_peak, first, work, out):
    """One state, from frame ``first`` of ``x`` ``(D, T)``. The inner loops run along time."""
    n = 0
    for m in range(len(log_peak)):
        if log_peak[m] > -np.inf:
            own, n = work[n, first:], n + 1
            own[:] = -2 * log_peak[m]
            for d in range(len(x)):
                values, mean, scale = x[d, first:], means[m, d], inverse_std[m, d]
                for t in range(len(own)):
                    z = (values[t] - mean) * scale
                    own[t] += z * z
    for t in range(first, x.shape[1]):
        least, total = np.inf, 0.0
        for m in range(n):
            least = min(least, work[m, t])
        for m in range(n):
            gap = (least - work[m, t]) / 2
            if gap > _NEGLIGIBLE:
                total += math.exp(gap)
        out[t] = math.log(total) - least / 2


@kernel
def scores(row, _, frames, means, inverse_std, log_peak, firsts, arcs, active, bounds, out):
    """Fill ``out[row, t, state]`` if the state is at most ``t + 1`` arcs from an active node."""
    nodes, x = active[bounds[row] : bounds[row + 1]], frames[row].T.copy()
    seen, scored = np.zeros(len(firsts), np.bool_), np.zeros(len(means), np.bool_)
    queue = np.empty(len(firsts) + len(nodes), np.int32)
    work = np.empty((means.shape[1], x.shape[1]), x.dtype)
    done, n = 0, len(nodes)
    for k in range(n):
        queue[k] = nodes[k]
    for t in range(x.shape[1]):
        level, done = range(done, n), n
        for k in level:
            for arc in range(firsts[queue[k]], firsts[queue[k] + 1]):
                node, s = arcs[arc, 0], arcs[arc, 1]
                if not seen[node]:
                    seen[node], queue[n], n = True, node, n + 1
                if not scored[s]:
                    scored[s] = True
                    _score(
                        x, means[s], inverse_std[s], log_peak[s], t // 32 * 32, work, out[row, :, s]
                    )
