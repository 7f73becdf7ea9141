"""Lay tensors out for the banded and dense kernels. Shapes are in ``kernels.trellis``."""

import numpy as np
import torch
from torch import Tensor

from hmmtorch.devices import usable_threads
from hmmtorch.kernels.cpu import banded as banded_kernels, dense as dense_kernels
from hmmtorch.kernels.cpu.support.runtime import Array, array, kernel, negligible, padded
from hmmtorch.kernels.cpu.support.threads import count_parts, run
from hmmtorch.kernels.inputs import DenseInputs
from hmmtorch.kernels.trellis import final_posteriors

_CHUNK_FRAMES = 16 * dense_kernels.LEAD


def _doubles(tensor: Tensor) -> Array:
    return array(tensor).astype(np.float64, copy=False)


def band_arcs(log_trans: Tensor) -> Array:
    """``(sets, G, S, width)`` by source, as ``(sets, width, padded G * S)`` by target."""
    band = _doubles(log_trans)
    n_sets, n_graphs, n_states, width = band.shape
    arcs = np.full((n_sets, width, n_graphs, n_states), -np.inf)
    for k in range(min(width, n_states)):
        arcs[:, k, :, k:] = band[:, :, : n_states - k, k]
    return padded(arcs.reshape(n_sets, width, -1), -np.inf)


def band_counts(counts: Array, shape: torch.Size) -> Array:
    """Undo :func:`band_arcs`, for counts."""
    _, n_graphs, n_states, width = shape
    by_target = counts[..., : n_graphs * n_states].reshape(-1, width, n_graphs, n_states)
    band = np.zeros((len(counts), n_graphs, n_states, width))
    for k in range(min(width, n_states)):
        band[:, :, : n_states - k, k] = by_target[:, k, :, k:]
    return band


class _Dense:
    """A dense graph in the forms that ``kernels.cpu.dense`` describes."""

    def __init__(self, log_trans: Tensor, dtype: np.dtype) -> None:
        # Factors under `smallest` are dropped, so that no product is denormal. They are
        # negligible in any sum above `trusted`.
        self.limits = (1e-18, 1e-9) if dtype == np.float32 else (1e-150, 1e-130)
        n_states = log_trans.shape[-1]
        arcs = _doubles(log_trans).reshape(-1, n_states, n_states)
        self.arcs = padded(padded(arcs, -np.inf), -np.inf, axis=-2)
        self.shift = self.arcs.max(1)
        with np.errstate(invalid="ignore"):
            matrix = np.exp(self.arcs - self.shift[:, None])
        # A state with no incoming arc has a column of NaN. Ones keep it on the fast path, and its
        # shift of -inf keeps it unreachable.
        matrix = np.where(np.isnan(matrix), 1.0, matrix)
        self.matrix = np.where(matrix < self.limits[0], 0.0, matrix).astype(dtype)
        self.rounding = 100 * np.finfo(dtype).eps

    def offsets(self, joins: Array) -> Array | None:
        """What to add to each chunk's log alphas, or None if they do not follow on."""
        left, entered = joins[:, :, :-1, 1], joins[:, :, 1:, 0]
        with np.errstate(invalid="ignore"):
            steps = left.max(-1, keepdims=True) - entered.max(-1, keepdims=True)
            agree = np.isclose(entered + steps, left, 1e-15, self.rounding).all()
        return steps.cumsum(2) if agree else None


def _n_chunks(shape: tuple[int, ...], log_trans: Tensor, lengths: Tensor) -> list[int]:
    """Into how many chunks to try cutting each sequence, for threads that have no other work."""
    threads = usable_threads()
    if shape[0] * shape[2] >= threads or shape[1] < 2 * _CHUNK_FRAMES or len(log_trans) > 1:
        return [1]
    return sorted({1, max(1, min(2 * threads, int(lengths.min()) // _CHUNK_FRAMES))})[::-1]


def _n_parts(shape: tuple[int, ...], log_trans: Tensor, banded: bool, *, sums: bool = False) -> int:
    n_batch, n_frames, n_graphs, n_states = shape
    work = n_batch * n_frames * n_graphs * n_states * (10 + log_trans.shape[-1] // 8)
    return count_parts(n_batch if banded else n_batch * n_graphs, work, sums=sums)


def _sweep(inputs: DenseInputs, keep: bool, best: bool) -> tuple[Array, Array]:
    log_emissions, log_trans, log_start, _, lengths, banded = inputs
    emissions, start = array(log_emissions), _doubles(log_start)
    n_batch, n_frames, n_graphs, n_states = emissions.shape
    n_parts, n_flat = _n_parts(emissions.shape, log_trans, banded), n_graphs * n_states
    last = np.empty((n_batch, n_graphs, n_states))
    alpha = np.empty((n_batch, n_frames if keep else 0, n_graphs, n_states))
    if banded:
        start = padded(start.reshape(-1, n_flat), -np.inf)
        rows = emissions.reshape(-1, n_flat), band_arcs(log_trans), start
        outputs = last.reshape(n_batch, n_flat), alpha.reshape(-1, n_flat)
        run(banded_kernels.forward, n_parts, *rows, array(lengths), best, *outputs)
    else:
        graph = _Dense(log_trans, emissions.dtype)
        start = padded(np.vstack([start.reshape(-1, n_states), np.zeros(n_states)]), -np.inf)
        dense = emissions, graph.arcs, graph.matrix, graph.shift, *graph.limits, start
        for n in _n_chunks(emissions.shape, log_trans, lengths):
            joins = np.empty((n_batch, n_graphs, n, 2, n_states))
            run(dense_kernels.forward, n * n_parts, *dense, array(lengths), best, joins, alpha)
            last[:] = joins[:, :, -1, 1]
            if n > 1 and (offsets := graph.offsets(joins)) is not None:
                last += offsets[:, :, -1]
                for b, g, chunk in np.ndindex(n_batch * keep, n_graphs, n - 1):
                    first, stop = (int(lengths[b]) * (chunk + x) // n for x in (1, 2))
                    alpha[b, first:stop, g] += offsets[b, g, chunk, 0]
                break
    # The kernels' maximum ignores a NaN among the weights, so propagate it to the score here.
    faulty = np.isnan(array(log_trans)).any((2, 3)) | np.isnan(array(log_start)).any(2)
    last[np.broadcast_to(faulty, last.shape[:2])] = np.nan
    return last, alpha


def forward(inputs: DenseInputs, keep: bool, best: bool = False) -> tuple[Tensor, Tensor]:
    last, alpha = _sweep(inputs, keep, best)
    return torch.from_numpy(last), torch.from_numpy(alpha)


def backward(
    inputs: DenseInputs, log_alpha: Tensor, weights: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    _, log_trans, _, log_end, lengths, banded = inputs
    alpha, scale = array(log_alpha), array(weights)
    final = final_posteriors(log_alpha, log_end, lengths)
    n_batch, n_frames, n_graphs, n_states = alpha.shape
    n_parts = _n_parts(alpha.shape, log_trans, banded, sums=True)
    # Threads that share a graph accumulate counts in separate slots.
    shared = len(log_trans) == 1
    n_slots = n_parts if shared else n_batch
    occupancy = np.empty(alpha.shape, scale.dtype)
    common = array(lengths), negligible(occupancy)
    if banded:
        flat = (n_batch * n_frames, n_graphs * n_states)
        arcs = band_arcs(log_trans)
        seed = padded((array(final) * scale[..., None]).reshape(n_batch, flat[1]), 0.0)
        counts = np.zeros((n_slots, *arcs.shape[1:]))
        rows = alpha.reshape(flat), np.arange(n_batch + 1) * n_frames, arcs, seed
        run(banded_kernels.backward, n_parts, *rows, *common, occupancy.reshape(flat), counts)
        counts = band_counts(counts, log_trans.shape)
    else:
        graph = _Dense(log_trans, scale.dtype)
        matrices = graph.arcs, graph.matrix, graph.matrix.transpose(0, 2, 1).copy()
        for n in _n_chunks(alpha.shape, log_trans, lengths):
            ends = (lengths * (chunk + 1) // n + dense_kernels.LEAD for chunk in range(n - 1))
            seeds = [array(final_posteriors(log_alpha, log_end.new_zeros(()), x)) for x in ends]
            dense = (
                alpha,
                *matrices,
                *graph.limits,
                padded(np.stack([*seeds, array(final)], 2), 0.0),
            )
            counts = np.zeros((n * n_slots * count, n_graphs, *graph.arcs.shape[1:]))
            joins = np.empty((n_batch, n_graphs, n, 2, n_states))
            run(
                dense_kernels.backward,
                n * n_parts,
                *dense,
                scale,
                *common,
                joins,
                occupancy,
                counts,
            )
            if n > 1 and np.allclose(
                joins[:, :, :-1, 0], joins[:, :, 1:, 1], graph.rounding, 1e-12
            ):
                break
        counts = counts[..., :n_states, :n_states]
    if shared:
        counts = counts.sum(0, keepdims=True)
    return torch.from_numpy(occupancy), torch.from_numpy(counts)


@kernel
def _backtrace(
    part: int,
    n_parts: int,
    delta: Array,  # (B, T, G, S)
    trans: Array,
    banded: bool,
    final: Array,  # (B, G): the last state, or -1
    lengths: Array,
    paths: Array,  # out: (B, T, G)
) -> None:
    """Recompute each backpointer during the backtrace, which is cheaper than storing them all.

    Ties go to the highest state.
    """
    n_batch, _, n_graphs, n_states = delta.shape
    for item in range(part, n_batch * n_graphs, n_parts):
        b, g = item // n_graphs, item % n_graphs
        graph, state = b % len(trans), final[b, g]
        if state < 0:
            continue
        paths[b, lengths[b] - 1, g] = state
        for t in range(lengths[b] - 2, -1, -1):
            top, choice = -np.inf, state
            for k in range(min(trans.shape[3], state + 1) if banded else n_states):
                source, column = (state - k, k) if banded else (n_states - 1 - k, state)
                arrival = delta[b, t, g, source] + trans[graph, g, source, column]
                if arrival > top:
                    top, choice = arrival, source
            paths[b, t, g] = state = choice


def viterbi(inputs: DenseInputs) -> tuple[Tensor, Tensor]:
    _, log_trans, _, log_end, lengths, banded = inputs
    last, delta = _sweep(inputs, keep=True, best=True)
    last += array(log_end)
    scores = last.max(-1)
    final = np.where(np.isfinite(scores), last.argmax(-1), -1)
    paths = np.full(delta.shape[:3], -1, np.int64)
    n_parts = count_parts(final.size, paths.size * log_trans.shape[-1])
    run(_backtrace, n_parts, delta, _doubles(log_trans), banded, final, array(lengths), paths)
    return torch.from_numpy(scores), torch.from_numpy(paths)
