"""Diagonal mixtures' scores, only where a search could need them."""

# mypy: allow-untyped-defs

import numpy as np

from hmmtorch.kernels.cpu.support.runtime import helper, kernel
from hmmtorch.kernels.cpu.support.simd import LANES, fma, load, maximum, splat, store
from hmmtorch.kernels.cpu.support.vmath import exp, log

_TILE = 4 * LANES  # Frames whose sums stay in registers.


@helper
def _score(x, means, inverse_std, log_peak, s, first, work, out):
    """State ``s``, from frame ``first`` of ``x`` ``(D, T)``. A vector holds eight frames."""
    half = splat(-0.5, x)
    for t in range(first, len(out), _TILE):
        n = 0
        for m in range(log_peak.shape[1]):
            if log_peak[s, m] == -np.inf:
                continue
            a = b = c = e = splat(-2 * log_peak[s, m], x)
            for d in range(len(x)):
                mean, scale = splat(means[s, m, d], x), splat(inverse_std[s, m, d], x)
                z = (load(x, (d, t)) - mean) * scale
                a, z = fma(z, z, a), (load(x, (d, t + LANES)) - mean) * scale
                b, z = fma(z, z, b), (load(x, (d, t + 2 * LANES)) - mean) * scale
                c, z = fma(z, z, c), (load(x, (d, t + 3 * LANES)) - mean) * scale
                e = fma(z, z, e)
            store(work, (n, 0), a * half)
            store(work, (n, LANES), b * half)
            store(work, (n, 2 * LANES), c * half)
            store(work, (n, 3 * LANES), e * half)
            n += 1
        for lane in range(0, _TILE, LANES):
            best, total = load(work, (0, lane)), splat(0.0, x)
            for m in range(1, n):
                best = maximum(best, load(work, (m, lane)))
            for m in range(n):
                total = total + exp(load(work, (m, lane)) - best)
            store(work, (0, lane), best + log(total))
        for k in range(min(_TILE, len(out) - t)):
            out[t + k, s] = work[0, k]


@kernel
def scores(row, _, frames, means, inverse_std, log_peak, firsts, arcs, active, bounds, out):
    """Fill ``out[row, t, state]`` if the state is at most ``t + 1`` arcs from an active node."""
    nodes, (n_frames, n_features) = active[bounds[row] : bounds[row + 1]], frames.shape[1:]
    x = np.zeros((n_features, n_frames + _TILE), frames.dtype)
    for t in range(n_frames):
        for d in range(n_features):
            x[d, t] = frames[row, t, d]
    seen, scored = np.zeros(len(firsts), np.bool_), np.zeros(len(means), np.bool_)
    queue = np.empty(len(firsts) + len(nodes), np.int32)
    work, own = np.empty((means.shape[1], _TILE), x.dtype), out[row]
    done, n = 0, len(nodes)
    for k in range(n):
        queue[k] = nodes[k]
    for t in range(n_frames):
        level, done = range(done, n), n
        for k in level:
            for arc in range(firsts[queue[k]], firsts[queue[k] + 1]):
                node, s = arcs[arc, 0], arcs[arc, 1]
                if not seen[node]:
                    seen[node], queue[n], n = True, node, n + 1
                if not scored[s]:
                    scored[s] = True
                    _score(x, means, inverse_std, log_peak, s, t // _TILE * _TILE, work, own)
