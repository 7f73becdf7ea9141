"""Forward and backward passes over sparse graphs (arc lists), as torch operators.

Each of ``B`` sequences runs through a graph of ``N`` nodes. The first ``S`` are states. The rest
are junctions, or non-emitting nodes: a path may pass through one between two frames.

- ``log_emissions`` is ``(B, T, S)``, and ``lengths`` is ``(B,)``;
- ``sources``, ``targets`` and ``log_weights`` are ``(1 or B, A)``;
- ``log_start`` and ``log_end`` are ``(1 or B, S)``.

A frame's row of the forward variable holds its states, and then the junctions that follow it. As
in ``kernels.segments``, the backward pass is the adjoint, and with ``best`` is the backtrace.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.devices import wide, widest_dtype
from hmmtorch.errors import InputError
from hmmtorch.kernels.autograd import differentiable
from hmmtorch.kernels.backends import call
from hmmtorch.kernels.segments import shares
from hmmtorch.kernels.trellis import (
    checked_lengths,
    last_frame,
    no_second_derivative,
    subtract_frame_max,
)

_INPUTS = (
    "Tensor log_emissions, Tensor log_weights, Tensor log_start, Tensor log_end, Tensor sources,"
    " Tensor targets, Tensor lengths, int n_junctions, bool best"
)
torch.library.define("hmmtorch::arc_forward", f"({_INPUTS}, bool keep) -> (Tensor, Tensor)")
torch.library.define(
    "hmmtorch::arc_backward", f"({_INPUTS}, Tensor rows, Tensor weights) -> (Tensor, Tensor)"
)

backward = torch.ops.hmmtorch.arc_backward.default
"""Posteriors ``(B, T, S)`` and float64 arc counts ``(B, A)``, times ``weights`` ``(B,)``."""


class Incoming(NamedTuple):
    """Arcs sorted by target. Those into node ``n`` are ``firsts[n]`` to ``firsts[n + 1]``.

    Ties go to the first arc.
    """

    sources: Tensor
    targets: Tensor
    log_weights: Tensor
    firsts: Tensor


class ForwardPass(NamedTuple):
    """A forward pass's inputs, and the ``rows`` that it fills."""

    log_emissions: Tensor
    arcs: Incoming
    lengths: Tensor
    best: bool
    rows: Tensor


def incoming(
    sources: Tensor, targets: Tensor, log_weights: Tensor, n_states: int, n_nodes: int
) -> tuple[Incoming, Tensor]:
    """The sorted arcs, and the permutation that sorts them.

    An invalid arc raises on a CPU. On a GPU that would synchronise, so its weight becomes -inf.
    """
    low, high = sources.minimum(targets), sources.maximum(targets)
    bad = (low < 0) | (high >= n_nodes) | (low >= n_states)
    if bad.is_cpu and bad.any():
        raise InputError(
            f"sources and targets have an arc from {int(sources[bad][0])} to "
            f"{int(targets[bad][0])}, but both ends must be nodes from 0 to {n_nodes - 1}, and at "
            f"least one must be an emitting state, from 0 to {n_states - 1}."
        )
    weights = wide(log_weights).masked_fill(bad, -math.inf)
    # Forbidden arcs, such as padding, are sorted past the last node, which no kernel reads.
    targets, order = targets.where(weights != -math.inf, n_nodes).sort(stable=True)
    nodes = torch.arange(n_nodes + 1, device=targets.device).repeat(len(targets), 1)
    sources = sources.clamp(0, n_nodes - 1).gather(1, order)
    firsts = torch.searchsorted(targets, nodes)
    return Incoming(sources, targets, weights.gather(1, order), firsts), order


def _forward(log_emissions: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
    log_weights, log_start, log_end, sources, targets, lengths, _, best, _ = inputs
    _, n_frames, n_states = log_emissions.shape
    lengths = checked_lengths(lengths, n_frames)
    log_emissions, level = subtract_frame_max(log_emissions, lengths)
    rows = _forward_shapes(log_emissions, *inputs)[1].fill_(-math.inf)
    rows[:, 0, :n_states] = wide(log_start) + log_emissions[:, 0]
    arcs, _ = incoming(sources, targets, log_weights, n_states, rows.shape[2])
    call("arcs", "forward", ForwardPass(log_emissions.contiguous(), arcs, lengths, best, rows))
    last = last_frame(rows, (lengths - 1) % rows.shape[1] + 1)[:, :n_states] + log_end
    return level + (last.amax(-1) if best else last.logsumexp(-1)), rows


def _backward(log_emissions: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
    log_weights, _, log_end, sources, targets, lengths, _, best, rows, weights = inputs
    _, n_frames, n_states = log_emissions.shape
    lengths = checked_lengths(lengths, n_frames)
    arcs, order = incoming(sources, targets, log_weights, n_states, rows.shape[2])
    final = shares(last_frame(rows, lengths)[:, :n_states] + log_end, best)
    occupancy, uses = _backward_shapes(log_emissions, *inputs)
    done = ForwardPass(log_emissions.contiguous(), arcs, lengths, best, rows.contiguous())
    call("arcs", "backward", done, final, wide(weights).contiguous(), occupancy, uses)
    return occupancy, torch.empty_like(uses).scatter_(1, order.expand_as(uses), uses)


@torch.library.register_fake("hmmtorch::arc_forward")
def _forward_shapes(log_emissions: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
    (n_batch, n_frames, n_states), (n_junctions, _, keep) = log_emissions.shape, inputs[-3:]
    scores = log_emissions.new_empty(n_batch, dtype=widest_dtype(log_emissions.device))
    return scores, scores.new_empty(n_batch, n_frames if keep else 2, n_states + n_junctions)


@torch.library.register_fake("hmmtorch::arc_backward")
def _backward_shapes(log_emissions: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
    uses = log_emissions.new_zeros(
        len(log_emissions), inputs[0].shape[1], dtype=widest_dtype(log_emissions.device)
    )
    return log_emissions.new_zeros(log_emissions.shape), uses


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.options = inputs[7:9]
    ctx.save_for_backward(*inputs[:7], output[1])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _gradients(ctx: Any, grad: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
    if grad is None:
        return (None,) * 10
    *inputs, rows = ctx.saved_tensors
    occupancy, uses = backward(*inputs, *ctx.options, rows, grad)
    grads = zip((uses, occupancy[:, 0], last_frame(occupancy, inputs[6])), inputs[1:4], strict=True)
    graph = (part.sum_to_size(x.shape).to(x.dtype, copy=True) for part, x in grads)
    return occupancy, *graph, *(None,) * 6


torch.library.impl("hmmtorch::arc_forward", "default", _forward)
torch.library.impl("hmmtorch::arc_backward", "default", _backward)
torch.library.register_autograd("hmmtorch::arc_backward", no_second_derivative)

forward = differentiable("arc_forward", _save, _gradients)
"""float64 scores ``(B,)``, and the rows ``(B, T, N)`` if ``keep``, or else the last two."""
