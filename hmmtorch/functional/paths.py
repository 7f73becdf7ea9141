"""The forward, forward-backward and Viterbi algorithms, for every type of graph."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.batching.batches import length_mask
from hmmtorch.devices import wide
from hmmtorch.errors import InputError
from hmmtorch.functional.derivatives import with_gradients
from hmmtorch.functional.detaching import self_detaching
from hmmtorch.functional.graphs import (
    Arcs,
    Band,
    Lengths,
    LogTrans,
    SemiMarkov,
    arcs_of,
    lay_out,
    lay_out_arcs,
    lay_out_segments,
)
from hmmtorch.kernels import arcs, segments, trellis
from hmmtorch.kernels.inputs import ArcInputs, DenseInputs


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
        transitions: float64 expected transition counts, shaped like ``log_trans``.
        durations: For a :class:`SemiMarkov` graph, the expected counts for ``log_durations`` and
            ``log_last``, stacked along a new first axis.
    """

    scores: Tensor
    occupancy: Tensor
    transitions: Tensor
    durations: Tensor | None = None


def _drop_graphs(log_emissions: Tensor, result: Tensor, graph_axis: int) -> Tensor:
    """Drop the graph axis if ``log_emissions`` had none."""
    return result if log_emissions.ndim == 4 else result.squeeze(graph_axis)


def _weighted(rows: Tensor, weights: Tensor | None) -> Tensor:
    return rows if weights is None else rows * weights.to(rows).view(-1, *[1] * (rows.ndim - 1))


def _dense_pass(
    problem: DenseInputs, *, count: bool, weights: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Forward-backward over a matrix or band: scores, log alphas, posteriors and arc counts."""
    scores, log_alpha = trellis.forward(*problem, True)
    weights = _weighted(torch.where(scores.isnan(), scores, 1.0), weights)
    weights = weights.to(problem.log_emissions.dtype)
    return scores, log_alpha, *trellis.backward(*problem, log_alpha, weights, count)


def _segment_pass(
    problem: DenseInputs, graph: SemiMarkov, log_emissions: Tensor, *, best: bool
) -> tuple[Tensor, Tensor, segments.Flows, Tensor]:
    """Semi-Markov forward-backward: scores, forward tables, expected counts and posteriors."""
    inputs = *lay_out_segments(problem, graph, log_emissions), best
    scores, tables = segments.forward(*inputs)
    with torch.no_grad():
        flows = segments.Flows(*segments.backward(*inputs, tables))
        occupancy = flows.occupancy().where(~scores.isnan()[:, None, :, None], torch.nan)
    return scores, tables, flows, occupancy.to(problem.log_emissions.dtype)


def _sparse_pass(
    inputs: ArcInputs, *, best: bool, weights: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Forward-backward over a list of arcs: scores, posteriors and arc counts."""
    scores, rows = arcs.forward(*inputs, best, True)
    with torch.no_grad():
        weights = _weighted(scores.where(scores.isnan(), 1.0), weights)
        return scores, *arcs.backward(*inputs, best, rows, weights)


def _path(occupancy: Tensor) -> Tensor:
    """The state sequence of a one-hot occupancy, with -1 where it is all zero."""
    peak, paths = occupancy.max(-1)
    return paths.where(peak > 0, -1)


def log_likelihood(
    log_emissions: Tensor,
    log_trans: LogTrans,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: Lengths = None,
) -> Tensor:
    """The forward algorithm: log likelihoods ``(B,)`` or ``(B, G)``. Differentiable.

    Weights are natural logarithms and need not be normalised; ``-inf`` forbids an arc or a state.
    ``log_trans``, ``log_start`` and ``log_end`` may have leading axes that broadcast against
    ``(B,)`` or ``(B, G)``. A sequence with no valid path scores ``-inf``, and has zero posteriors
    and zero gradient.

    Args:
        log_emissions: ``(B, T, S)`` for ``B`` sequences, ``T`` frames and ``S`` states, or
            ``(B, T, G, S)`` to run each sequence through ``G`` graphs.
        log_trans: ``(S, S)`` with ``[i, j]`` the transition from ``i`` to ``j``, a :class:`Band`,
            a :class:`SemiMarkov` holding either of those, or :class:`Arcs`.
        log_start: Initial state weights, ``(S,)``.
        log_end: Final state weights, ``(S,)``. By default, a path may end in any state.
        lengths: Frames per sequence, ``(B,)``, by default ``T``. Padding may hold any values.

    Example:
        >>> import torch, hmmtorch.functional as F
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.2, 0.8]]])
        >>> trans, start = torch.tensor([[0.5, 0.5], [0.0, 1.0]]), torch.tensor([1.0, 0.0])
        >>> F.log_likelihood(emissions.log(), trans.log(), start.log()).exp()
        tensor([0.4500])
    """
    if isinstance(log_trans, Arcs):
        inputs = lay_out_arcs(log_emissions, log_trans, log_start, log_end, lengths)
        keep = torch.is_grad_enabled() and any(part.requires_grad for part in inputs[:4])
        return arcs.forward(*inputs, False, keep)[0].to(inputs.log_emissions.dtype)
    problem = lay_out(log_emissions, log_trans, log_start, log_end, lengths)
    if isinstance(log_trans, SemiMarkov):
        scores, _ = segments.forward(*lay_out_segments(problem, log_trans, log_emissions), False)
    else:
        keep = torch.is_grad_enabled() and any(part.requires_grad for part in problem[:4])
        scores, _ = trellis.forward(*problem, keep)
    return _drop_graphs(log_emissions, scores, 1).to(problem.log_emissions.dtype)


def viterbi(
    log_emissions: Tensor,
    log_trans: LogTrans,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: Lengths = None,
) -> BestPaths:
    """The most probable path of each sequence, and its score.

    Args:
        log_emissions, log_trans, log_start, log_end, lengths: As for :func:`log_likelihood`.

    Example:
        >>> import torch, hmmtorch.functional as F
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.7, 0.3], [0.2, 0.8]]])
        >>> trans, start = torch.tensor([[0.6, 0.4], [0.0, 1.0]]), torch.tensor([1.0, 0.0])
        >>> F.viterbi(emissions.log(), trans.log(), start.log()).paths
        tensor([[0, 0, 1]])
    """
    if isinstance(log_trans, Arcs):
        inputs = lay_out_arcs(log_emissions, log_trans, log_start, log_end, lengths)
        scores, occupancy, _ = _sparse_pass(inputs, best=True)
        return BestPaths(scores.to(occupancy.dtype), _path(occupancy))
    problem = lay_out(log_emissions, log_trans, log_start, log_end, lengths)
    if isinstance(log_trans, SemiMarkov):
        scores, _, _, occupancy = _segment_pass(problem, log_trans, log_emissions, best=True)
        paths = _path(occupancy)
    else:
        scores, paths = trellis.viterbi(*problem)
    scores = scores.to(problem.log_emissions.dtype)
    return BestPaths(_drop_graphs(log_emissions, scores, 1), _drop_graphs(log_emissions, paths, 2))


def posteriors(
    log_emissions: Tensor,
    log_trans: LogTrans,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: Lengths = None,
) -> Tensor:
    """Each state's probability at each frame (Juang and Rabiner, eq. 10). Differentiable.

    The result is shaped like ``log_emissions``, and is 0 past a sequence's end. It converts to
    NumPy with no need to detach it.

    Args:
        log_emissions, log_trans, log_start, log_end, lengths: As for :func:`log_likelihood`.

    Example:
        >>> import torch, hmmtorch.functional as F
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.2, 0.8]]])
        >>> trans, start = torch.tensor([[0.5, 0.5], [0.0, 1.0]]), torch.tensor([1.0, 0.0])
        >>> F.posteriors(emissions.log(), trans.log(), start.log())[0, 1]
        tensor([0.2000, 0.8000])
    """
    given = log_emissions, log_trans, log_start, log_end, lengths
    with torch.no_grad():
        if isinstance(log_trans, Arcs):
            occupancy = expectations(*given).occupancy
        elif isinstance(log_trans, SemiMarkov):
            by_graph = _segment_pass(lay_out(*given), log_trans, log_emissions, best=False)[3]
            occupancy = _drop_graphs(log_emissions, by_graph, 2)
        else:
            occupancy = _drop_graphs(log_emissions, _dense_pass(lay_out(*given), count=False)[2], 2)
    return self_detaching(with_gradients(given, occupancy)[0])


@torch.no_grad()
def pair_posteriors(
    log_emissions: Tensor,
    log_trans: LogTrans,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: Lengths = None,
) -> Tensor:
    """The posteriors of consecutive pairs of states (Juang and Rabiner, eq. 12).

    ``[b, t, i, j]`` is the probability of state ``i`` at frame ``t`` and ``j`` at ``t + 1``. The
    shape is ``(B, T - 1, S, S)`` or ``(B, T - 1, G, S, S)``. Not differentiable.

    Args:
        log_emissions, log_start, log_end, lengths: As for :func:`log_likelihood`.
        log_trans: Likewise, but :class:`Arcs` are not supported.
    """
    problem = lay_out(log_emissions, log_trans, log_start, log_end, lengths)
    if isinstance(log_trans, SemiMarkov):
        _, tables, flows, occupancy = _segment_pass(problem, log_trans, log_emissions, best=False)
        log_alpha, arriving = tables[1], flows.events[0].to(occupancy.dtype)
    else:
        _, log_alpha, occupancy, _ = _dense_pass(problem, count=False)
        arriving = occupancy
    dense = Band(problem.log_trans).to_dense() if problem.banded else problem.log_trans
    source_given_target = (log_alpha[:, :-1, ..., None] + dense[:, None]).softmax(-2).nan_to_num()
    pairs = source_given_target.to(occupancy.dtype) * arriving[:, 1:, :, None]
    if isinstance(log_trans, SemiMarkov):  # The remaining occupancy continues a segment.
        pairs += (occupancy - arriving)[:, 1:].clamp(min=0).diag_embed()
    return _drop_graphs(log_emissions, pairs, 2)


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
    """Scores, state posteriors and expected transition counts in one pass. Not differentiable.

    Args:
        log_emissions, log_trans, log_start, log_end, lengths: As for :func:`log_likelihood`.
        best_path: Put all the probability on the Viterbi path, as Viterbi training does.
        weights: ``(B,)``, to multiply each sequence's posteriors and counts, but not its score.

    Example:
        >>> import torch, hmmtorch.functional as F
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.2, 0.8]]])
        >>> trans, start = torch.tensor([[0.5, 0.5], [0.0, 1.0]]), torch.tensor([1.0, 0.0])
        >>> F.expectations(emissions.log(), trans.log(), start.log()).transitions[0].float()
        tensor([0.2000, 0.8000])
    """
    if weights is not None and getattr(weights, "shape", None) != (len(log_emissions),):
        given = tuple(weights.shape) if isinstance(weights, Tensor) else type(weights).__name__
        raise InputError(f"weights must be a tensor of shape ({len(log_emissions)},), not {given}.")
    if isinstance(log_trans, Arcs):
        inputs = lay_out_arcs(log_emissions, log_trans, log_start, log_end, lengths)
        scores, occupancy, counts = _sparse_pass(inputs, best=best_path, weights=weights)
        return Expectations(scores, occupancy, counts.sum_to_size(log_trans.log_weights.shape))
    problem = lay_out(log_emissions, log_trans, log_start, log_end, lengths)
    durations = None
    if isinstance(log_trans, SemiMarkov):
        result = _segment_pass(problem, log_trans, log_emissions, best=best_path)
        scores, _, flows, occupancy = result
        rows = occupancy, flows.arcs, flows.durations[:, 0], flows.last
        occupancy, counts, *both = (_weighted(x, weights) for x in rows)
        shape = log_trans.log_durations.shape
        both = [_drop_graphs(log_emissions, x, 1).sum_to_size(shape) for x in both]
        durations = torch.stack(both)
    elif best_path:
        scores, paths = trellis.viterbi(*problem)
        weights = _weighted(torch.ones_like(scores, dtype=problem.log_emissions.dtype), weights)
        shape = problem.log_trans.shape
        occupancy, counts = trellis.path_counts(paths, weights, shape, problem.banded)
    else:
        scores, _, occupancy, counts = _dense_pass(problem, count=True, weights=weights)
    scores = _drop_graphs(log_emissions, scores, 1)
    counts = _drop_graphs(log_emissions, counts, 1).sum_to_size(arcs_of(log_trans).shape)
    return Expectations(scores, _drop_graphs(log_emissions, occupancy, 2), counts, durations)


def along(
    paths: Tensor,
    log_emissions: Tensor,
    log_trans: Any,
    log_start: Tensor,
    log_end: Tensor,
    lengths: Tensor,
    weights: Tensor | None,
) -> Expectations:
    """:func:`expectations` under one matrix, when the ``paths`` ``(B, T)`` are known."""
    inside = length_mask(lengths, paths.shape[1])
    terms = wide(log_emissions.gather(2, paths[..., None])[..., 0])
    terms[:, 0] += log_start[0, paths[:, 0]]
    terms[:, 1:] += log_trans[0, paths[:, :-1], paths[:, 1:]]
    scores = terms.where(inside, 0.0).sum(1) + log_end[0, trellis.last_frame(paths, lengths)]
    shares = _weighted(scores.isfinite().to(log_emissions.dtype), weights)[:, None]
    given = paths.where(inside, -1)[..., None], shares, log_trans[None].shape
    occupancy, counts = trellis.path_counts(*given, False)
    return Expectations(scores, occupancy[:, :, 0], counts[0])
