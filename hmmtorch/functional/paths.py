"""Sums and maxima over the paths of a trellis. The package's docstring gives the arguments."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.functional.graphs import (
    Arcs,
    Band,
    Lengths,
    LogTrans,
    SemiMarkov,
    Trellis,
    arcs_of,
    lay_out,
    lay_out_arcs,
    lay_out_segments,
)
from hmmtorch.kernels import arcs, segments, trellis


class BestPaths(NamedTuple):
    """The result of :func:`viterbi`.

    Attributes:
        scores: The log probability of the best path, ``(B,)`` or ``(B, G)``. Differentiable.
        paths: Its states, ``(B, T)`` or ``(B, T, G)``. They are -1 past a sequence's end, and
            throughout an impossible sequence.
    """

    scores: Tensor
    paths: Tensor


class Expectations(NamedTuple):
    """The result of :func:`expectations`: all that an E-step needs.

    Attributes:
        scores: float64 log likelihoods, ``(B,)`` or ``(B, G)``.
        occupancy: State posteriors, shaped like ``log_emissions``.
        transitions: float64 expected uses of each arc, shaped like ``log_trans``.
        durations: For a :class:`SemiMarkov` graph, those of ``log_durations`` and of
            ``log_last``, stacked along a new first axis.
    """

    scores: Tensor
    occupancy: Tensor
    transitions: Tensor
    durations: Tensor | None = None


def _like(log_emissions: Tensor, result: Tensor, graph_axis: int) -> Tensor:
    """Drop the axis of graphs if the caller had none."""
    return result if log_emissions.ndim == 4 else result.squeeze(graph_axis)


def _by_row(rows: Tensor, weights: Tensor | None) -> Tensor:
    return rows if weights is None else rows * weights.to(rows).view(-1, *[1] * (rows.ndim - 1))


def _smooth(
    problem: Trellis, *, count: bool, weights: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Forward, then backward: scores, log alphas, posteriors and arc counts."""
    log_emissions, log_trans, _, log_end, lengths, banded = problem
    scores, log_alpha = trellis.forward(*problem, True)
    weights = _by_row(torch.where(scores.isnan(), scores, 1.0), weights).to(log_emissions.dtype)
    occupancy, counts = trellis.backward(
        log_emissions, log_alpha, log_trans, log_end, lengths, weights, banded, count
    )
    return scores, log_alpha, occupancy, counts


def _segment(
    problem: Trellis, graph: SemiMarkov, log_emissions: Tensor, *, best: bool
) -> tuple[Tensor, Tensor, segments.Flows, Tensor]:
    """Forward, then backward, over segments: scores, tables, flows and posteriors."""
    inputs = *lay_out_segments(problem, graph, log_emissions), best
    scores, tables = segments.forward(*inputs)
    with torch.no_grad():
        flows = segments.Flows(*segments.backward(*inputs, tables))
        occupancy = flows.occupancy().where(~scores.isnan()[:, None, :, None], torch.nan)
    return scores, tables, flows, occupancy.to(problem.log_emissions.dtype)


def _traverse(
    inputs: tuple[Any, ...], *, best: bool, weights: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Forward, then backward, over a list of arcs: scores, posteriors and each arc's uses."""
    scores, rows = arcs.forward(*inputs, best, True)
    with torch.no_grad():
        weights = _by_row(scores.where(scores.isnan(), 1.0), weights)
        return scores, *arcs.backward(*inputs, best, rows, weights)


def _states(occupancy: Tensor) -> Tensor:
    """The path that has all the occupancy."""
    peak, paths = occupancy.max(-1)
    return paths.where(peak > 0, -1)


def log_likelihood(
    log_emissions: Tensor,
    log_trans: LogTrans,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: Lengths = None,
) -> Tensor:
    """The log of the summed probability of all paths, ``(B,)`` or ``(B, G)``. Differentiable."""
    if isinstance(log_trans, Arcs):
        inputs = lay_out_arcs(log_emissions, log_trans, log_start, log_end, lengths)
        keep = torch.is_grad_enabled() and any(part.requires_grad for part in inputs[:4])
        return arcs.forward(*inputs, False, keep)[0].to(inputs[0].dtype)
    problem = lay_out(log_emissions, log_trans, log_start, log_end, lengths)
    if isinstance(log_trans, SemiMarkov):
        scores, _ = segments.forward(*lay_out_segments(problem, log_trans, log_emissions), False)
    else:
        keep = torch.is_grad_enabled() and any(part.requires_grad for part in problem[:4])
        scores, _ = trellis.forward(*problem, keep)
    return _like(log_emissions, scores, 1).to(problem.log_emissions.dtype)


def viterbi(
    log_emissions: Tensor,
    log_trans: LogTrans,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: Lengths = None,
) -> BestPaths:
    """The most probable path of each sequence, and its score."""
    if isinstance(log_trans, Arcs):
        inputs = lay_out_arcs(log_emissions, log_trans, log_start, log_end, lengths)
        scores, occupancy, _ = _traverse(inputs, best=True)
        return BestPaths(scores.to(occupancy.dtype), _states(occupancy))
    problem = lay_out(log_emissions, log_trans, log_start, log_end, lengths)
    if isinstance(log_trans, SemiMarkov):
        scores, _, _, occupancy = _segment(problem, log_trans, log_emissions, best=True)
        paths = _states(occupancy)
    else:
        scores, paths = trellis.viterbi(*problem)
    scores = scores.to(problem.log_emissions.dtype)
    return BestPaths(_like(log_emissions, scores, 1), _like(log_emissions, paths, 2))


@torch.no_grad()
def posteriors(
    log_emissions: Tensor,
    log_trans: LogTrans,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: Lengths = None,
) -> Tensor:
    """Each state's probability at each frame, shaped like ``log_emissions``. Not differentiable.

    It is 0 past a sequence's end. (Juang and Rabiner, eq. 10.)
    """
    if isinstance(log_trans, Arcs):
        return expectations(log_emissions, log_trans, log_start, log_end, lengths).occupancy
    problem = lay_out(log_emissions, log_trans, log_start, log_end, lengths)
    if isinstance(log_trans, SemiMarkov):
        return _like(log_emissions, _segment(problem, log_trans, log_emissions, best=False)[3], 2)
    return _like(log_emissions, _smooth(problem, count=False)[2], 2)


@torch.no_grad()
def pair_posteriors(
    log_emissions: Tensor,
    log_trans: LogTrans,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: Lengths = None,
) -> Tensor:
    """``[b, t, i, j]`` is the probability of state ``i`` at frame ``t`` and ``j`` at ``t + 1``.

    The shape is ``(B, T - 1, S, S)`` or ``(B, T - 1, G, S, S)``. Not differentiable. (Juang and
    Rabiner, eq. 12.)
    """
    problem = lay_out(log_emissions, log_trans, log_start, log_end, lengths)
    if isinstance(log_trans, SemiMarkov):
        _, (_, log_alpha), flows, occupancy = _segment(
            problem, log_trans, log_emissions, best=False
        )
        arriving = flows.events[0].to(occupancy.dtype)
    else:
        _, log_alpha, occupancy, _ = _smooth(problem, count=False)
        arriving = occupancy
    dense = Band(problem.log_trans).to_dense() if problem.banded else problem.log_trans
    source_given_target = (log_alpha[:, :-1, ..., None] + dense[:, None]).softmax(-2).nan_to_num()
    pairs = source_given_target.to(occupancy.dtype) * arriving[:, 1:, :, None]
    if isinstance(log_trans, SemiMarkov):  # The rest of a state's probability was there before.
        pairs += (occupancy - arriving)[:, 1:].clamp(min=0).diag_embed()
    return _like(log_emissions, pairs, 2)


@torch.no_grad()
def expectations(
    log_emissions: Tensor,
    log_trans: LogTrans,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: Lengths = None,
    *,
    best_path: bool = False,
    weights: Tensor | None = None,
) -> Expectations:
    """Scores, state posteriors and expected arc counts in one pass. Not differentiable.

    Args:
        best_path: Put all the probability on the Viterbi path, as Viterbi training does.
        weights: ``(B,)``, to multiply each sequence's posteriors and counts, but not its score.
    """
    if weights is not None and getattr(weights, "shape", None) != (len(log_emissions),):
        raise InputError(f"weights must be a tensor of shape ({len(log_emissions)},).")
    if isinstance(log_trans, Arcs):
        inputs = lay_out_arcs(log_emissions, log_trans, log_start, log_end, lengths)
        scores, occupancy, uses = _traverse(inputs, best=best_path, weights=weights)
        return Expectations(scores, occupancy, uses.sum_to_size(log_trans.log_weights.shape))
    problem = lay_out(log_emissions, log_trans, log_start, log_end, lengths)
    durations = None
    if isinstance(log_trans, SemiMarkov):
        scores, _, flows, occupancy = _segment(problem, log_trans, log_emissions, best=best_path)
        rows = occupancy, flows.arcs, flows.durations[:, 0], flows.last
        occupancy, counts, *both = (_by_row(x, weights) for x in rows)
        shape = log_trans.log_durations.shape
        durations = torch.stack([_like(log_emissions, x, 1).sum_to_size(shape) for x in both])
    elif best_path:
        scores, paths = trellis.viterbi(*problem)
        weights = _by_row(torch.ones_like(scores, dtype=problem.log_emissions.dtype), weights)
        shape = problem.log_trans.shape
        occupancy, counts = trellis.path_counts(paths, weights, shape, problem.banded)
    else:
        scores, _, occupancy, counts = _smooth(problem, count=True, weights=weights)
    return Expectations(
        _like(log_emissions, scores, 1),
        _like(log_emissions, occupancy, 2),
        _like(log_emissions, counts, 1).sum_to_size(arcs_of(log_trans).shape),
        durations,
    )
