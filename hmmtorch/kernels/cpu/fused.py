"""Stream frames through the diagonal mixtures and the band. Shapes are in ``kernels.fused``.

Alphas and posteriors are packed: one row per unpadded frame, one sequence after another.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.kernels.cpu import banded, mixture
from hmmtorch.kernels.cpu.banded import finish, step, workspace
from hmmtorch.kernels.cpu.diagonal import BLOCK, components, mixture_sum, read_frame
from hmmtorch.kernels.cpu.support.runtime import Array, array, helper, kernel, negligible, padded
from hmmtorch.kernels.cpu.support.simd import WIDE, keep_loops_rolled, store
from hmmtorch.kernels.cpu.support.threads import count_parts, run
from hmmtorch.kernels.cpu.trellis import band_arcs, band_counts
from hmmtorch.kernels.inputs import MixtureInputs


class Trace(NamedTuple):
    """What the backward pass needs of the forward pass."""

    firsts: Array  # (B + 1,): the row at which each sequence starts
    arcs: Array
    alpha: Array
    final: Array  # (B, G, S): the posterior of the last frame


@helper
def _final_scores(last: Array, b: int, log_end: Array, scores: Array) -> None:
    """Sum the last alphas of sequence ``b`` into scores, and turn them into posteriors."""
    keep_loops_rolled()
    n_graphs, n_states = log_end.shape
    for g in range(n_graphs):
        first, top, total = g * n_states, -np.inf, 0.0
        for s in range(n_states):
            value = last[b, first + s] = last[b, first + s] + log_end[g, s]
            top = value if value > top or value != value else top
        for p in range(first, first + n_states):
            last[b, p] = math.exp(last[b, p] - top) if last[b, p] - top > -700 else 0.0
            total += last[b, p]
        scores[b, g] = top + math.log(max(total, 1.0))
        for p in range(first, first + n_states):
            last[b, p] /= max(total, 1.0)


@kernel
def _stream(
    part: int,
    n_parts: int,
    bounds: Array,  # (n_parts + 1,): the sequence at which each part starts
    frames: Array,
    firsts: Array,
    lines: Array,
    log_peak: Array,
    arcs: Array,
    start: Array,
    log_end: Array,
    scores: Array,  # out: (B, G)
    final: Array,  # out: (B, P)
    alpha: Array,  # out: (rows or 0, P)
) -> None:
    keep_loops_rolled()
    _, n_vectors, n_components, n_features, _ = lines.shape
    block = np.zeros((n_features, BLOCK), lines.dtype)
    densities = np.empty((n_components, BLOCK, WIDE), lines.dtype)
    tops = np.empty((BLOCK, n_vectors * WIDE), lines.dtype)
    totals = np.empty((BLOCK, n_vectors * WIDE), lines.dtype)
    space, b, end = workspace(arcs, lines), bounds[part], firsts[bounds[part + 1]]
    # A block may span several sequences.
    for first in range(firsts[b], end, BLOCK):
        count, source = min(BLOCK, end - first), b
        for i in range(count):
            source += first + i == firsts[source + 1]
            read_frame(frames, source, first + i - firsts[source], block, i)
        for v in range(n_vectors):
            components(block, count, lines, log_peak, 0, v, densities)
            for i in range(count):
                top, total = mixture_sum(densities, i)
                store(tops, (i, v * WIDE), top)
                store(totals, (i, v * WIDE), total)
        for i in range(count):
            t = first + i - firsts[b]
            step(space, arcs, start, b, t, tops, totals, i, False, alpha, first + i)
            if first + i + 1 == firsts[b + 1]:
                finish(space, t, final, b)
                _final_scores(final, b, log_end, scores)
                b += 1


def _bounds(firsts: Array, n_parts: int) -> Array:
    """The sequence at which each part starts, so that all have about as many frames."""
    middles = (firsts[:-1] + firsts[1:]) / 2
    return middles.searchsorted(np.arange(n_parts + 1) * firsts[-1] / n_parts)


def forward(
    mixtures: MixtureInputs,
    band: Tensor,
    log_start: Tensor,
    log_end: Tensor,
    lengths: Tensor,
    keep: bool,
) -> tuple[Tensor, Trace]:
    frames, means, inverse_std, log_peak, _ = mixtures
    firsts = np.concatenate([[0], array(lengths).cumsum()])
    n_batch, n_rows, n_flat = len(lengths), int(firsts[-1]), log_start.numel()
    n_parts = count_parts(n_batch, n_rows * means.numel() // 4)
    bounds = _bounds(firsts, n_parts)
    arcs = band_arcs(band[None])
    start = padded(array(log_start).astype(np.float64).reshape(1, -1), -np.inf)
    # The kernel's maximum ignores a NaN among the weights, so propagate it to the score here.
    faulty = np.isnan(arcs[0].max(0) + start[0])[:n_flat].reshape(log_end.shape).any(1)
    end = np.where(faulty[:, None], np.nan, array(log_end))
    scores, final = np.empty((n_batch, len(end)), end.dtype), np.empty((n_batch, n_flat))
    alpha = np.empty((n_rows if keep else 0, n_flat))
    inputs = array(frames), firsts, *mixture.diagonal_layout(means, inverse_std, log_peak)
    run(_stream, n_parts, bounds, *inputs, arcs, start, end, scores, final, alpha)
    return torch.from_numpy(scores), Trace(firsts, arcs, alpha, final.reshape(n_batch, *end.shape))


def backward(
    mixtures: MixtureInputs, band: Tensor, lengths: Tensor, trace: Trace, grad: Tensor
) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """The mixtures' moments, and the gradients of the band, the start and the end."""
    frames, means, inverse_std, log_peak, _ = mixtures
    firsts, arcs, alpha, final = trace
    x, sizes, seed = array(frames), array(lengths), final * array(grad)[..., None]
    n_parts = count_parts(len(sizes), 10 * alpha.size, sums=True)
    bounds, rows = _bounds(firsts, n_parts), padded(seed.reshape(len(sizes), -1), 0.0)
    occupancy, counts = np.empty(alpha.shape, x.dtype), np.zeros((n_parts, *arcs.shape[1:]))
    sums, one_model = mixture.Moments(means, inverse_std, log_peak), np.zeros(1, np.int64)

    def unwind(part: int, _: int) -> None:
        """Compute some sequences' posteriors, and accumulate moments while they are in cache."""
        low, high = bounds[part : part + 2]
        inputs = alpha, firsts[low : high + 1], arcs, rows[low:high], sizes[low:high]
        banded.backward(0, 1, *inputs, negligible(occupancy), occupancy, counts[part : part + 1])
        packed = x[low:high][np.arange(x.shape[1]) < sizes[low:high, None]]
        sums.add(packed[None], one_model, occupancy[None, firsts[low] : firsts[high]], 0, 1, part)

    run(unwind, n_parts)
    graph = (
        band_counts(counts.sum(0, keepdims=True), band[None].shape)[0],
        occupancy[firsts[:-1]].sum(0).reshape(seed.shape[1:]),
        seed.sum(0),
    )
    return sums.total(x.dtype), tuple(torch.from_numpy(part.astype(x.dtype)) for part in graph)
