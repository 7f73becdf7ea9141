"""The semi-Markov trellis as torch operators. It shares the shapes of ``kernels.trellis``.

A path is a chain of segments, each of which stays in one state for 1 to ``D`` frames:

- ``log_durations`` is ``(1 or B, 1 or T, G, S, D)``. ``[b, t, g, s, d]`` is the log weight of
  ``d + 1`` frames of state ``s`` that end at frame ``t``;
- ``log_last`` is ``(1 or B, G, S, D)``, and is used instead for a sequence's last segment.

The forward pass fills two float64 tables: the log weight of entering each state at each frame,
and of leaving it after each frame. The backward pass is its adjoint, and gives the posteriors of
those two events. With ``best`` it follows only the best choices, so it is also the backtrace.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.devices import widest_dtype
from hmmtorch.kernels.autograd import differentiable
from hmmtorch.kernels.backends import call
from hmmtorch.kernels.inputs import SegmentInputs
from hmmtorch.kernels.trellis import (
    checked_lengths,
    last_frame,
    no_second_derivative,
    subtract_frame_max,
)

_ROUNDING = {torch.float64: 1e-12, torch.float32: 1e-6}

_INPUTS = (
    "Tensor log_emissions, Tensor log_trans, Tensor log_start, Tensor log_durations,"
    " Tensor log_last, Tensor lengths, bool banded, bool best"
)
torch.library.define("hmmtorch::segment_forward", f"({_INPUTS}) -> (Tensor, Tensor)")
torch.library.define(
    "hmmtorch::segment_backward", f"({_INPUTS}, Tensor tables) -> (Tensor, Tensor, Tensor, Tensor)"
)

backward = torch.ops.hmmtorch.segment_backward.default
"""The fields of :class:`Flows`, from the forward pass's arguments and tables."""


class Flows(NamedTuple):
    """Expected counts per sequence, in float64."""

    events: Tensor  # (2, B, T, G, S): entering, and leaving
    arcs: Tensor  # (B, G, S, S or width)
    durations: Tensor  # (B, 1 or T, G, S, D)
    last: Tensor  # (B, G, S, D)

    def occupancy(self) -> Tensor:
        """State posteriors: the cumulative sum of entries into a state minus exits from it."""
        entered, left = self.events
        inside = (entered - pad(left, (0, 0, 0, 0, 1, -1))).cumsum(1)
        return inside.where(inside > _ROUNDING[inside.dtype], 0.0)


def _checked(arguments: Sequence[Any]) -> tuple[SegmentInputs, Tensor | float]:
    """The inputs, and what ``subtract_frame_max`` took from them."""
    inputs = SegmentInputs(*arguments)
    lengths = checked_lengths(inputs.lengths, inputs.log_emissions.shape[1])
    log_emissions, level = subtract_frame_max(inputs.log_emissions, lengths)
    return inputs._replace(log_emissions=log_emissions, lengths=lengths), level


def _forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    (inputs, level), best = _checked(arguments[:-1]), arguments[-1]
    tables = _forward_shapes(*arguments)[1].fill_(-math.inf)
    call("segments", "forward", inputs, best, tables)
    last = last_frame(tables[1], inputs.lengths)
    return level + (last.amax(-1) if best else last.logsumexp(-1)), tables


def _empty_flows(log_emissions: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
    log_trans, _, log_durations, log_last, *_, tables = inputs
    own = (part.shape[1:] for part in (log_trans, log_durations, log_last))
    return tables.new_zeros(tables.shape), *(tables.new_zeros(len(log_emissions), *x) for x in own)


def _backward(*arguments: Any) -> tuple[Tensor, ...]:
    (inputs, _), (best, tables) = _checked(arguments[:-2]), arguments[-2:]
    flows, lengths = Flows(*_empty_flows(*arguments)), inputs.lengths
    rows = torch.arange(len(lengths), device=lengths.device)
    flows.events[1, rows, lengths - 1] = shares(last_frame(tables[1], lengths), best)
    call("segments", "backward", inputs, best, tables.contiguous(), flows)
    return tuple(flows)


def shares(log_weights: Tensor, best: bool) -> Tensor:
    """Softmax along the last axis or, if ``best``, a one-hot argmax. Zeros if all are -inf."""
    if not best:
        return log_weights.softmax(-1).nan_to_num(0.0)
    top, choice = log_weights.max(-1, keepdim=True)
    return torch.zeros_like(log_weights).scatter_(-1, choice, top.isfinite().to(top.dtype))


torch.library.impl("hmmtorch::segment_forward", "default", _forward)
torch.library.impl("hmmtorch::segment_backward", "default", _backward)
torch.library.register_fake("hmmtorch::segment_backward", _empty_flows)


@torch.library.register_fake("hmmtorch::segment_forward")
def _forward_shapes(log_emissions: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    tables = log_emissions.new_empty(
        2, *log_emissions.shape, dtype=widest_dtype(log_emissions.device)
    )
    return tables.new_empty(len(log_emissions), log_emissions.shape[2]), tables


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.flags = inputs[6:]
    ctx.save_for_backward(*inputs[:6], output[1])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _gradients(ctx: Any, grad: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
    if grad is None:
        return (None,) * 8
    *inputs, tables = ctx.saved_tensors
    flows = Flows(*backward(*inputs, *ctx.flags, tables))
    weights = grad[..., None]
    grads = (
        flows.occupancy() * weights[:, None],
        flows.arcs * weights[..., None],
        flows.events[0, :, 0] * weights,
        flows.durations * weights[:, None, ..., None],
        flows.last * weights[..., None],
    )
    pairs = zip(grads, inputs[:5], strict=True)
    return *(part.sum_to_size(x.shape).to(x.dtype) for part, x in pairs), None, None, None


torch.library.register_autograd("hmmtorch::segment_backward", no_second_derivative)

forward = differentiable("segment_forward", _save, _gradients)
"""float64 scores ``(B, G)``, and the two tables ``(2, B, T, G, S)``."""
