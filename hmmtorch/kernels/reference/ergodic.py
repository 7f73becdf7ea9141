"""The trellis in a few NumPy operations, for small models in which every move is likely enough
that scaled probabilities cannot underflow. Shapes are in ``kernels.trellis``.

As in ``kernels.scan``, chunks of frames run side by side, each from every state.
"""

import itertools
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from hmmtorch.kernels.inputs import DenseInputs

Array = NDArray[Any]

_STEPS = 16  # In a chunk.
_LOG_RANGE = 30.0  # Of the arcs' weights, so that a chunk shrinks by at most exp(-480).
_MOST_STATES = 12


def suits(log_emissions: Tensor, log_trans: Tensor, ends: Tensor, banded: bool) -> bool:
    """Whether there is one matrix, all is finite, and ``ends`` leaves every sequence a path."""
    if banded or (size := log_trans.shape[-1]) > _MOST_STATES or log_trans.numel() != size**2:
        return False
    scores, weights, edges = (x.numpy(force=True) for x in (log_emissions, log_trans, ends))
    finite = all(np.isfinite(x).all() for x in (scores, weights, edges.max(-1)))
    return finite and scores.shape[1] > 1 and weights.max() - weights.min() < _LOG_RANGE


def _predictions(first: Array, scores: Array, log_trans: Array) -> Array:
    """The log weight ``(B, S, T)`` of arriving in each state, before its score ``(B, S, T)`` is
    added, up to a constant for each frame. ``first`` ``(B, S)`` is that of the first frame."""
    (n_batch, n_states, n_frames), matrix = scores.shape, np.exp(log_trans - log_trans.max()).T
    n_chunks, factors = -(-n_frames // _STEPS), scores.copy()
    factors[..., 0] += first
    padded = np.ones((n_batch, n_states, n_chunks * _STEPS))
    np.exp(factors - factors.max(1, keepdims=True), out=padded[..., :n_frames])
    by_step = padded.reshape(n_batch, n_states, 1, n_chunks, _STEPS).transpose(4, 0, 1, 2, 3).copy()
    # [step, b, j, i, chunk] is the weight from i, at the chunk's start, to j.
    paths = np.empty((_STEPS + 1, n_batch, n_states, n_states, n_chunks))
    paths[0], flat = np.eye(n_states)[..., None], paths.reshape(_STEPS + 1, n_batch, n_states, -1)
    for step, own in enumerate(by_step):
        np.matmul(matrix, (paths[step] * own).reshape(flat.shape[1:]), out=flat[step + 1])
    spans, width = paths[-1], 1
    while width < n_chunks - 1:
        spans /= spans.max((1, 2), keepdims=True)
        spans[..., width:] = np.einsum("bjkc,bkic->bjic", spans[..., width:], spans[..., :-width])
        width *= 2
    starts = np.ones((n_batch, n_states, n_chunks))
    starts[..., 1:] = spans[..., :-1].sum(2)
    starts /= starts.max(1, keepdims=True)
    arrivals = np.einsum("sbjic,bic->bjcs", paths[:-1], starts).reshape(n_batch, n_states, -1)
    logs = np.log(arrivals[..., :n_frames])
    logs[..., 0] = first
    return logs


def _softmax(logs: Array) -> tuple[Array, Array]:
    """Over the states of ``(B, S, T)``, and the log of what it divides by."""
    top = logs.max(1, keepdims=True)
    total = (weights := np.exp(logs - top)).sum(1, keepdims=True)
    return weights / total, top + np.log(total)


def _by_state(values: Tensor) -> Array:
    return np.array(values.numpy(force=True)[:, :, 0].swapaxes(1, 2), np.float64, order="C")


def _by_frame(values: Array, dtype: DTypeLike = np.float64) -> Tensor:
    return torch.from_numpy(np.array(values.swapaxes(1, 2)[:, :, None], dtype, order="C"))


def forward(inputs: DenseInputs, keep: bool) -> tuple[Tensor, Tensor]:
    log_emissions, log_trans, log_start, _, lengths, _ = inputs
    scores, sizes = _by_state(log_emissions), lengths.numpy()
    arcs = log_trans.numpy(force=True)[0, 0].astype(np.float64)
    alpha = _predictions(log_start.numpy(force=True)[:, 0], scores, arcs)
    _, levels = _softmax(alpha[..., 1:])
    alpha += scores
    filtered, totals = _softmax(alpha[..., :-1])
    # Each frame's constant follows from the weight that leaves the frame before.
    leaving = np.log(np.exp(arcs - arcs.max()).sum(1) @ filtered)[:, None] + arcs.max()
    alpha[..., 1:] += (totals + leaving - levels).cumsum(2)
    last = torch.from_numpy(alpha[np.arange(len(sizes)), None, :, sizes - 1])
    np.copyto(alpha, -np.inf, where=np.arange(alpha.shape[2]) >= sizes[:, None, None])
    return last, _by_frame(alpha if keep else alpha[..., :0])


def backward(
    inputs: DenseInputs, log_alpha: Tensor, weights: Tensor, count: bool
) -> tuple[Tensor, Tensor]:
    log_emissions, log_trans, _, log_end, lengths, _ = inputs
    scores, alpha, sizes = _by_state(log_emissions), _by_state(log_alpha), lengths.numpy()
    arcs, times = log_trans.numpy(force=True)[0, 0].astype(np.float64), np.arange(scores.shape[2])
    inside, scale = times < sizes[:, None, None], weights.numpy(force=True)

    def reverse(values: Array) -> Array:
        if inside.all():
            return values[..., ::-1]
        return np.take_along_axis(values, (sizes[:, None, None] - 1 - times).clip(0), 2)

    alpha = np.where(inside, alpha, 0.0)
    beta = reverse(_predictions(log_end.numpy(force=True)[:, 0], reverse(scores), arcs.T))
    with np.errstate(invalid="ignore"):  # One frame may have no state that both starts and ends.
        occupancy = np.fmax(_softmax(alpha + beta)[0], 0.0) * (inside * scale[..., None])
    filtered, matrix = _softmax(alpha[..., :-1])[0], np.exp(arcs - arcs.max())
    counts = (filtered @ (occupancy[..., 1:] / (matrix.T @ filtered)).swapaxes(1, 2)).sum(0)
    return _by_frame(occupancy, scale.dtype), torch.from_numpy((counts * matrix)[None, None])


def viterbi(inputs: DenseInputs) -> tuple[Tensor, Tensor]:
    """Frame by frame, so that ties fall as in the kernels: to the highest predecessor."""
    log_emissions, log_trans, log_start, log_end, lengths, _ = inputs
    delta = np.array(log_emissions.numpy(force=True)[:, :, 0].swapaxes(0, 1), np.float64, order="C")
    arcs, sizes = log_trans.numpy(force=True)[0, 0].astype(np.float64), lengths.numpy()
    delta[0] += log_start.numpy(force=True)[:, 0]
    for before, now in itertools.pairwise(delta):
        now += (before[..., None] + arcs).max(1)
    last = delta[sizes - 1, np.arange(len(sizes))] + log_end.numpy(force=True)[:, 0]
    sources = len(arcs) - 1 - (delta[..., None] + arcs)[:, :, ::-1].argmax(2)
    paths = np.full((len(sizes), len(delta), 1), -1)
    for b in np.flatnonzero(np.isfinite(last.max(1))):
        path = [last[b].argmax()]
        for row in sources[: sizes[b] - 1, b][::-1].tolist():
            path.append(row[path[-1]])
        paths[b, : sizes[b], 0] = path[::-1]
    return torch.from_numpy(last.max(1, keepdims=True)), torch.from_numpy(paths)
