"""Transition graph types, and their validation and reshaping for the kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.devices import compute_dtype
from hmmtorch.errors import InputError, check_count
from hmmtorch.kernels import band
from hmmtorch.kernels.inputs import ArcInputs, DenseInputs, SegmentInputs

Lengths = Tensor | Sequence[int] | None


class Band(NamedTuple):
    """Banded left-to-right transitions, which cost ``S * width`` per frame instead of ``S * S``.

    Attributes:
        log_trans: ``(..., S, width)``, with ``[i, k]`` the arc from state ``i`` to ``i + k``.
    """

    log_trans: Tensor

    def to_dense(self) -> Tensor:
        """The equivalent dense log transition matrix, ``(..., S, S)``."""
        return band.to_dense(self.log_trans, -torch.inf)


class SemiMarkov(NamedTuple):
    """Explicit-duration transitions: each segment stays in one state for 1 to ``D`` frames.

    A self-loop starts a new segment. See Juang and Rabiner, eq. 37.

    Attributes:
        log_trans: Log transition weights between segments, as a matrix or a :class:`Band`.
        log_durations: ``(..., S, D)``, with ``[s, d]`` the log weight of ``d + 1`` frames in ``s``.
        log_last: Replaces ``log_durations`` for a sequence's last segment, which may be truncated
            (right-censored). ``log_end`` is added in either case.
    """

    log_trans: Tensor | Band
    log_durations: Tensor
    log_last: Tensor | None = None

    @property
    def last(self) -> Tensor:
        """The log duration weights of the last segment."""
        return self.log_durations if self.log_last is None else self.log_last


class Arcs(NamedTuple):
    """A sparse graph as a list of ``A`` arcs, whose cost per frame is proportional to ``A``.

    Its tensors are ``(A,)``, or ``(B, A)`` for a graph per sequence, padded with ``-inf`` weights.

    Attributes:
        sources, targets: The integer indices of the nodes that each arc leaves and enters.
        log_weights: Each arc's log weight.
        n_junctions: The number of non-emitting nodes, indexed after the states. A path may cross
            one between two frames, so ``n + m`` arcs can connect ``n`` states to ``m`` others.
    """

    sources: Tensor
    targets: Tensor
    log_weights: Tensor
    n_junctions: int = 0


LogTrans = Tensor | Band | SemiMarkov | Arcs


def arcs_of(log_trans: LogTrans) -> Tensor:
    """The tensor of log transition weights inside any type of graph."""
    if isinstance(log_trans, Arcs):
        return log_trans.log_weights
    return arcs_of(log_trans.log_trans) if isinstance(log_trans, Band | SemiMarkov) else log_trans


def checked_lengths(name: str, lengths: Lengths, count: int, full: int, like: Tensor) -> Tensor:
    """Validate ``count`` lengths (by default all ``full``), and put them on ``like``'s device."""
    if lengths is None:
        return torch.full((count,), full, device=like.device)
    lengths = torch.as_tensor(lengths, device=like.device)
    if lengths.shape != (count,) or lengths.is_floating_point():
        given = f"{lengths.dtype} of shape {tuple(lengths.shape)}"
        raise InputError(f"{name} must be {count} integers, one per sequence, not {given}.")
    return lengths.long()


class Trellis(NamedTuple):
    """The arguments of :func:`log_likelihood`, :func:`viterbi` and :func:`posteriors`."""

    log_emissions: Tensor
    log_trans: LogTrans
    log_start: Tensor
    log_end: Tensor
    lengths: Tensor | None = None


def _graph_part(
    name: str, part: Tensor, trailing: tuple[int, ...], log_emissions: Tensor
) -> Tensor:
    """Check one part of the graph, and give it the leading axes ``(1 or B, G)``."""
    leading = (len(log_emissions), *log_emissions.shape[2:-1])
    given = tuple(part.shape[: -len(trailing)])
    given = (1,) * (len(leading) - len(given)) + given
    sizes = zip(given, leading, strict=True)
    fits = len(given) == len(leading) and all(size in (1, full) for size, full in sizes)
    if tuple(part.shape[-len(trailing) :]) != trailing or not fits:
        raise InputError(
            f"{name} has shape {tuple(part.shape)}, but log_emissions of shape "
            f"{tuple(log_emissions.shape)} needs {trailing} or {(*leading, *trailing)}."
        )
    if part.device != log_emissions.device:
        raise InputError(f"{name} is on {part.device}, log_emissions on {log_emissions.device}.")
    if name not in ("sources", "targets"):
        part = part.to(compute_dtype(part))
    if part.shape == (*leading[1:], *trailing):  # One graph for the whole batch, as is usual.
        return part[None] if len(leading) > 1 else part[None, None]
    part = part.reshape(*given, *trailing)
    if len(leading) == 1:
        return part.unsqueeze(1)
    return part.expand(given[0], leading[1], *trailing)


def _check_tensors(log_emissions: Tensor, **others: Any) -> None:
    for name, value in {"log_emissions": log_emissions, **others}.items():
        if not isinstance(value, Tensor) and not (name == "log_end" and value is None):
            raise InputError(f"{name} must be a tensor, not {type(value).__name__}.")
    if log_emissions.ndim not in (3, 4) or 0 in log_emissions.shape:
        raise InputError(
            "log_emissions must be (batch, frames, states) or (batch, frames, graphs, states), "
            f"with no empty axis, not {tuple(log_emissions.shape)}."
        )


def lay_out(
    log_emissions: Tensor,
    log_trans: LogTrans,
    log_start: Tensor,
    log_end: Tensor | None,
    lengths: Lengths,
) -> DenseInputs:
    """Validate a dense or banded problem, and reshape it for ``kernels.trellis``."""
    if any(isinstance(x, Arcs) for x in (log_trans, getattr(log_trans, "log_trans", None))):
        raise InputError("log_trans must be a matrix or a Band for this operation, not Arcs.")
    arcs = arcs_of(log_trans)
    banded = isinstance(log_trans[0] if isinstance(log_trans, SemiMarkov) else log_trans, Band)
    _check_tensors(log_emissions, log_trans=arcs, log_start=log_start, log_end=log_end)
    n_batch, n_frames, n_states = *log_emissions.shape[:2], log_emissions.shape[-1]
    if log_end is None:
        log_end = log_start.new_zeros(n_states)
    width = max(1, arcs.shape[-1]) if banded and arcs.ndim else n_states
    emissions = log_emissions.to(compute_dtype(log_emissions))
    return DenseInputs(
        emissions if emissions.ndim == 4 else emissions.unsqueeze(2),
        _graph_part("log_trans", arcs, (n_states, width), log_emissions),
        _graph_part("log_start", log_start, (n_states,), log_emissions),
        _graph_part("log_end", log_end, (n_states,), log_emissions),
        checked_lengths("lengths", lengths, n_batch, n_frames, log_emissions),
        banded,
    )


def lay_out_segments(dense: DenseInputs, graph: SemiMarkov, log_emissions: Tensor) -> SegmentInputs:
    durations = graph.log_durations
    if not isinstance(durations, Tensor) or not durations.ndim or not durations.shape[-1]:
        is_tensor = isinstance(durations, Tensor)
        given = tuple(durations.shape) if is_tensor else type(durations).__name__
        raise InputError(f"log_durations must be a (states, max_duration) tensor, not {given}.")
    trailing = log_emissions.shape[-1], durations.shape[-1]
    durations = _graph_part("log_durations", durations, trailing, log_emissions)
    last = _graph_part("log_last", graph.last, trailing, log_emissions)
    last = last + dense.log_end[..., None]
    return SegmentInputs(*dense[:3], durations[:, None], last, dense.lengths, dense.banded)


def lay_out_arcs(
    log_emissions: Tensor, graph: Arcs, log_start: Tensor, log_end: Tensor | None, lengths: Lengths
) -> ArcInputs:
    named: dict[str, Any] = dict(zip(Arcs._fields[:3], graph, strict=False))
    _check_tensors(log_emissions, **named, log_start=log_start, log_end=log_end)
    if log_emissions.ndim != 3:
        shape = tuple(log_emissions.shape)
        raise InputError(f"With Arcs, log_emissions must be (batch, frames, states), not {shape}.")
    if graph.sources.is_floating_point() or graph.targets.is_floating_point():
        dtypes = f"{graph.sources.dtype} and {graph.targets.dtype}"
        raise InputError(f"The sources and targets of Arcs must be integer tensors, not {dtypes}.")
    n_batch, n_frames, n_states = log_emissions.shape
    n_arcs = graph.log_weights.shape[-1] if graph.log_weights.ndim else 1
    parts = (_graph_part(name, x, (n_arcs,), log_emissions)[:, 0] for name, x in named.items())
    sources, targets, log_weights = torch.broadcast_tensors(*parts)
    log_end = log_start.new_zeros(n_states) if log_end is None else log_end
    return ArcInputs(
        log_emissions.to(compute_dtype(log_emissions)),
        log_weights,
        _graph_part("log_start", log_start, (n_states,), log_emissions)[:, 0],
        _graph_part("log_end", log_end, (n_states,), log_emissions)[:, 0],
        sources.long(),
        targets.long(),
        checked_lengths("lengths", lengths, n_batch, n_frames, log_emissions),
        check_count("n_junctions", graph.n_junctions, minimum=0),
    )
