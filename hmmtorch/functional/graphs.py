"""The kinds of graph, and the checks that lay one out for the kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError, check_count
from hmmtorch.kernels import band

Lengths = Tensor | Sequence[int] | None


class Band(NamedTuple):
    """Left-to-right transitions, whose recursions take ``S * width`` steps a frame, not ``S * S``.

    Attributes:
        log_trans: ``(..., S, width)``, with ``[i, k]`` the arc from state ``i`` to ``i + k``.
    """

    log_trans: Tensor

    def to_dense(self) -> Tensor:
        """The same arcs as a matrix, ``(..., S, S)``."""
        return band.to_dense(self.log_trans, -torch.inf)


class SemiMarkov(NamedTuple):
    """Transitions between segments, each of which stays in one state for 1 to ``D`` frames.

    (Juang and Rabiner, eq. 37.) An arc from a state to itself starts a new segment.

    Attributes:
        log_trans: The arcs, as a matrix or a :class:`Band`.
        log_durations: ``(..., S, D)``, with ``[s, d]`` the weight of ``d + 1`` frames in ``s``.
        log_last: Takes its place for a sequence's last segment, which the end of the recording
            may have cut short. ``log_end`` is added to either.
    """

    log_trans: Tensor | Band
    log_durations: Tensor
    log_last: Tensor | None = None

    @property
    def last(self) -> Tensor:
        """The durations of the last segment."""
        return self.log_durations if self.log_last is None else self.log_last


class Arcs(NamedTuple):
    """A sparse graph, whose recursions take a step for each arc. Its tensors are ``(A,)``, or
    ``(B, A)`` to give each sequence its own graph. Pad those with weights of ``-inf``.

    Attributes:
        n_junctions: Nodes that are numbered after the states, and emit nothing. A path may cross
            one between two frames, so ``n`` states can lead to ``m`` by ``n + m`` arcs.
    """

    sources: Tensor
    targets: Tensor
    log_weights: Tensor
    n_junctions: int = 0


LogTrans = Tensor | Band | SemiMarkov | Arcs


def arcs_of(log_trans: LogTrans) -> Tensor:
    """The tensor of arcs inside any kind of graph."""
    if isinstance(log_trans, Arcs):
        return log_trans.log_weights
    return arcs_of(log_trans.log_trans) if isinstance(log_trans, Band | SemiMarkov) else log_trans


def checked_lengths(name: str, lengths: Lengths, count: int, full: int, like: Tensor) -> Tensor:
    """``count`` lengths, on the device of ``like``. By default they are ``full``."""
    if lengths is None:
        return torch.full((count,), full, device=like.device)
    lengths = torch.as_tensor(lengths, device=like.device)
    if lengths.shape != (count,) or lengths.is_floating_point():
        raise InputError(
            f"{name} must be {count} whole numbers, one for each sequence, not "
            f"{lengths.dtype} of shape {tuple(lengths.shape)}."
        )
    return lengths.long()


class Trellis(NamedTuple):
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
    if name not in ("sources", "targets"):
        part = part.to(torch.promote_types(part.dtype, torch.float32))
    part = part.reshape(*own, *core)
    if len(leading) == 1:
        return part.unsqueeze(1)
    return part.expand(own[0], leading[1], *core)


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
) -> Trellis:
    if any(isinstance(x, Arcs) for x in (log_trans, getattr(log_trans, "log_trans", None))):
        raise InputError("This needs a matrix or a Band of transitions, not Arcs.")
    arcs = arcs_of(log_trans)
    banded = isinstance(log_trans[0] if isinstance(log_trans, SemiMarkov) else log_trans, Band)
    _check_tensors(log_emissions, log_trans=arcs, log_start=log_start, log_end=log_end)
    n_batch, n_frames, n_states = *log_emissions.shape[:2], log_emissions.shape[-1]
    if log_end is None:
        log_end = log_start.new_zeros(n_states)
    width = max(1, arcs.shape[-1]) if banded and arcs.ndim else n_states
    emissions = log_emissions.to(torch.promote_types(log_emissions.dtype, torch.float32))
    return Trellis(
        emissions if emissions.ndim == 4 else emissions.unsqueeze(2),
        _graph_part("log_trans", arcs, (n_states, width), log_emissions),
        _graph_part("log_start", log_start, (n_states,), log_emissions),
        _graph_part("log_end", log_end, (n_states,), log_emissions),
        checked_lengths("lengths", lengths, n_batch, n_frames, log_emissions),
        banded,
    )


def lay_out_segments(problem: Trellis, graph: SemiMarkov, log_emissions: Tensor) -> tuple[Any, ...]:
    """The arguments of ``kernels.segments``, but for ``best``."""
    durations = graph.log_durations
    if not isinstance(durations, Tensor) or not durations.ndim or not durations.shape[-1]:
        raise InputError("log_durations must be a tensor of shape (states, longest duration).")
    core = log_emissions.shape[-1], durations.shape[-1]
    durations = _graph_part("log_durations", durations, core, log_emissions)
    last = _graph_part("log_last", graph.last, core, log_emissions)
    return *problem[:3], durations[:, None], last + problem.log_end[..., None], *problem[4:]


def lay_out_arcs(
    log_emissions: Tensor, graph: Arcs, log_start: Tensor, log_end: Tensor | None, lengths: Lengths
) -> tuple[Any, ...]:
    """The arguments of ``kernels.arcs``, up to ``best``."""
    named: dict[str, Any] = dict(zip(Arcs._fields[:3], graph, strict=False))
    _check_tensors(log_emissions, **named, log_start=log_start, log_end=log_end)
    if log_emissions.ndim != 3:
        raise InputError("With Arcs, log_emissions must be (batch, frames, states).")
    if graph.sources.is_floating_point() or graph.targets.is_floating_point():
        raise InputError("The sources and targets of Arcs must be whole numbers.")
    n_batch, n_frames, n_states = log_emissions.shape
    n_arcs = graph.log_weights.shape[-1] if graph.log_weights.ndim else 1
    *nodes, log_weights = torch.broadcast_tensors(
        *(_graph_part(name, part, (n_arcs,), log_emissions)[:, 0] for name, part in named.items())
    )
    log_end = log_start.new_zeros(n_states) if log_end is None else log_end
    return (
        log_emissions.to(torch.promote_types(log_emissions.dtype, torch.float32)),
        log_weights,
        _graph_part("log_start", log_start, (n_states,), log_emissions)[:, 0],
        _graph_part("log_end", log_end, (n_states,), log_emissions)[:, 0],
        *(part.long() for part in nodes),
        checked_lengths("lengths", lengths, n_batch, n_frames, log_emissions),
        check_count("n_junctions", graph.n_junctions, minimum=0),
    )
