"""Differentiable operations over the trellis.

Every function takes the same arguments, all natural logarithms, which need not be normalised:

- ``log_emissions``: ``(B, T, S)``, or ``(B, T, G, S)`` to run each sequence through ``G`` graphs;
- ``log_trans``: ``(S, S)`` with ``[i, j]`` the arc from ``i`` to ``j``, or a :class:`Band`;
- ``log_start``, ``log_end``: ``(S,)``. With no ``log_end``, a path may end anywhere;
- ``lengths``: ``(B,)``. Frames past a sequence's length are ignored, whatever they hold.

``log_trans``, ``log_start`` and ``log_end`` may have leading axes that broadcast against ``(B,)``
or ``(B, G)``. ``-inf`` forbids an arc or a state. A sequence that no path explains scores
``-inf``, and has zero posteriors and zero gradient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.kernels import band, trellis

__all__ = [
    "Band",
    "BestPaths",
    "Expectations",
    "expectations",
    "log_likelihood",
    "pair_posteriors",
    "posteriors",
    "viterbi",
]

_Lengths = Tensor | Sequence[int] | None


class Band(NamedTuple):
    """Left-to-right transitions, whose recursions take ``S * width`` steps a frame, not ``S * S``.

    Attributes:
        log_trans: ``(..., S, width)``, with ``[i, k]`` the arc from state ``i`` to ``i + k``.
    """

    log_trans: Tensor

    def to_dense(self) -> Tensor:
        """The same arcs as a matrix, ``(..., S, S)``."""
        return band.to_dense(self.log_trans, -torch.inf)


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
    """

    scores: Tensor
    occupancy: Tensor
    transitions: Tensor


class _Trellis(NamedTuple):
    """Checked arguments, in the order and the shapes that the kernels take."""

    log_emissions: Tensor
    log_trans: Tensor
    log_start: Tensor
    log_end: Tensor
    lengths: Tensor
    banded: bool


def _graph_part(name: str, part: Tensor, core: tuple[int, ...], log_emissions: Tensor) -> Tensor:
    """Check one part of the graph, and give it the leading axes ``(1 or B, G)``."""
    leading = (len(log_emissions), *log_emissions.shape[2:-1])
    own = tuple(part.shape[: -len(core)])
    own = (1,) * (len(leading) - len(own)) + own
    fits = len(own) == len(leading) and all(a in (1, b) for a, b in zip(own, leading, strict=True))
    if tuple(part.shape[-len(core) :]) != core or not fits:
        raise InputError(
            f"{name} has shape {tuple(part.shape)}, but log_emissions of shape "
            f"{tuple(log_emissions.shape)} needs {core} or {(*leading, *core)}."
        )
    if part.device != log_emissions.device:
        raise InputError(f"{name} is on {part.device}, log_emissions on {log_emissions.device}.")
    part = part.to(torch.promote_types(part.dtype, torch.float32)).reshape(*own, *core)
    if len(leading) == 1:
        return part.unsqueeze(1)
    return part.expand(own[0], leading[1], *core)


def _trellis(
    log_emissions: Tensor,
    log_trans: Tensor | Band,
    log_start: Tensor,
    log_end: Tensor | None,
    lengths: _Lengths,
) -> _Trellis:
    arcs = log_trans.log_trans if isinstance(log_trans, Band) else log_trans
    banded = isinstance(log_trans, Band)
    named = {"log_emissions": log_emissions, "log_trans": arcs, "log_start": log_start}
    for name, value in (named if log_end is None else {**named, "log_end": log_end}).items():
        if not isinstance(value, Tensor):
            raise InputError(f"{name} must be a tensor, not {type(value).__name__}.")
    if log_emissions.ndim not in (3, 4) or 0 in log_emissions.shape:
        raise InputError(
            "log_emissions must be (batch, frames, states) or (batch, frames, graphs, states), "
            f"with no empty axis, not {tuple(log_emissions.shape)}."
        )
    n_batch, n_frames, n_states = *log_emissions.shape[:2], log_emissions.shape[-1]
    if lengths is None:
        lengths = torch.full((n_batch,), n_frames, device=log_emissions.device)
    lengths = torch.as_tensor(lengths, device=log_emissions.device)
    if lengths.shape != (n_batch,) or lengths.is_floating_point():
        raise InputError(
            f"lengths must be {n_batch} whole numbers, one for each sequence, not "
            f"{lengths.dtype} of shape {tuple(lengths.shape)}."
        )
    if log_end is None:
        log_end = log_start.new_zeros(n_states)
    width = max(1, arcs.shape[-1]) if banded and arcs.ndim else n_states
    emissions = log_emissions.to(torch.promote_types(log_emissions.dtype, torch.float32))
    return _Trellis(
        emissions if emissions.ndim == 4 else emissions.unsqueeze(2),
        _graph_part("log_trans", arcs, (n_states, width), log_emissions),
        _graph_part("log_start", log_start, (n_states,), log_emissions),
        _graph_part("log_end", log_end, (n_states,), log_emissions),
        lengths.long(),
        banded,
    )


def _like(log_emissions: Tensor, result: Tensor, graph_axis: int) -> Tensor:
    """Drop the axis of graphs if the caller had none."""
    return result if log_emissions.ndim == 4 else result.squeeze(graph_axis)


def _smooth(problem: _Trellis, *, count: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Forward, then backward: scores, log alphas, posteriors and arc counts."""
    log_emissions, log_trans, _, log_end, lengths, banded = problem
    scores, log_alpha = trellis.forward(*problem, True)
    weights = torch.where(scores.isnan(), scores, 1.0).to(log_emissions.dtype)
    occupancy, counts = trellis.backward(
        log_emissions, log_alpha, log_trans, log_end, lengths, weights, banded, count
    )
    return scores, log_alpha, occupancy, counts


def log_likelihood(
    log_emissions: Tensor,
    log_trans: Tensor | Band,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: _Lengths = None,
) -> Tensor:
    """The log of the summed probability of all paths, ``(B,)`` or ``(B, G)``. Differentiable."""
    problem = _trellis(log_emissions, log_trans, log_start, log_end, lengths)
    keep = torch.is_grad_enabled() and any(part.requires_grad for part in problem[:4])
    scores, _ = trellis.forward(*problem, keep)
    return _like(log_emissions, scores, 1).to(problem.log_emissions.dtype)


def viterbi(
    log_emissions: Tensor,
    log_trans: Tensor | Band,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: _Lengths = None,
) -> BestPaths:
    """The most probable path of each sequence, and its score."""
    problem = _trellis(log_emissions, log_trans, log_start, log_end, lengths)
    scores, paths = trellis.viterbi(*problem)
    scores = scores.to(problem.log_emissions.dtype)
    return BestPaths(_like(log_emissions, scores, 1), _like(log_emissions, paths, 2))


@torch.no_grad()
def posteriors(
    log_emissions: Tensor,
    log_trans: Tensor | Band,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: _Lengths = None,
) -> Tensor:
    """Each state's probability at each frame, shaped like ``log_emissions``. Not differentiable.

    It is 0 past a sequence's end. (Juang and Rabiner, eq. 10.)
    """
    problem = _trellis(log_emissions, log_trans, log_start, log_end, lengths)
    return _like(log_emissions, _smooth(problem, count=False)[2], 2)


@torch.no_grad()
def pair_posteriors(
    log_emissions: Tensor,
    log_trans: Tensor | Band,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: _Lengths = None,
) -> Tensor:
    """``[b, t, i, j]`` is the probability of state ``i`` at frame ``t`` and ``j`` at ``t + 1``.

    The shape is ``(B, T - 1, S, S)`` or ``(B, T - 1, G, S, S)``. Not differentiable. (Juang and
    Rabiner, eq. 12.)
    """
    problem = _trellis(log_emissions, log_trans, log_start, log_end, lengths)
    _, log_alpha, occupancy, _ = _smooth(problem, count=False)
    dense = Band(problem.log_trans).to_dense() if problem.banded else problem.log_trans
    source_given_target = (log_alpha[:, :-1, ..., None] + dense[:, None]).softmax(-2).nan_to_num()
    pairs = source_given_target.to(occupancy.dtype) * occupancy[:, 1:, :, None]
    return _like(log_emissions, pairs, 2)


@torch.no_grad()
def expectations(
    log_emissions: Tensor,
    log_trans: Tensor | Band,
    log_start: Tensor,
    log_end: Tensor | None = None,
    lengths: _Lengths = None,
    *,
    best_path: bool = False,
) -> Expectations:
    """Scores, state posteriors and expected arc counts in one pass. Not differentiable.

    Args:
        best_path: Put all the probability on the Viterbi path, as Viterbi training does.
    """
    problem = _trellis(log_emissions, log_trans, log_start, log_end, lengths)
    if best_path:
        scores, paths = trellis.viterbi(*problem)
        weights = torch.ones_like(scores, dtype=problem.log_emissions.dtype)
        shape = problem.log_trans.shape
        occupancy, counts = trellis.path_counts(paths, weights, shape, problem.banded)
    else:
        scores, _, occupancy, counts = _smooth(problem, count=True)
    arcs = log_trans.log_trans if isinstance(log_trans, Band) else log_trans
    return Expectations(
        _like(log_emissions, scores, 1),
        _like(log_emissions, occupancy, 2),
        _like(log_emissions, counts, 1).sum_to_size(arcs.shape),
    )
