"""The trellis as torch operators: forward, backward and Viterbi, with their gradients.

Each of ``B`` sequences runs through ``G`` graphs of ``S`` states:

- ``log_emissions`` is ``(B, T, G, S)``, float32 or float64;
- ``log_trans`` is ``(1 or B, G, S, S)``, or ``(1 or B, G, S, width)`` if ``banded``;
- ``log_start`` and ``log_end`` are ``(1 or B, G, S)``, and ``lengths`` is ``(B,)``.

The forward variable is stored in float64 whatever the input, since in float32 it loses a digit each
time the sequence grows tenfold. A device with no float64 stores each row relative to its maximum.

On a CPU the backward pass is the adjoint of the forward pass. It distributes each state's
posterior over its predecessors in proportion to their contributions, so every quantity is a
probability. A GPU runs the beta recursion instead, which reads the emissions again but lets the
posteriors of all frames be computed in parallel.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch.devices import wide, widest_dtype
from hmmtorch.errors import InputError
from hmmtorch.kernels import scan
from hmmtorch.kernels.autograd import differentiable, implement, undispatched
from hmmtorch.kernels.backends import call
from hmmtorch.kernels.inputs import DenseInputs

_GRAPH = "Tensor log_trans, Tensor log_start, Tensor log_end, Tensor lengths, bool banded"

torch.library.define(
    "hmmtorch::forward", f"(Tensor log_emissions, {_GRAPH}, bool keep) -> (Tensor, Tensor)"
)
torch.library.define(
    "hmmtorch::backward",
    f"(Tensor log_emissions, {_GRAPH}, Tensor log_alpha, Tensor weights, bool count)"
    " -> (Tensor, Tensor)",
)
torch.library.define("hmmtorch::viterbi", f"(Tensor log_emissions, {_GRAPH}) -> (Tensor, Tensor)")

backward = undispatched("backward")
"""Posteriors ``(B, T, G, S)`` and, if ``count``, float64 expected counts shaped like
``log_trans``. Both are scaled by ``weights`` ``(B, G)``, whose dtype the posteriors take."""


def last_frame(values: Tensor, lengths: Tensor) -> Tensor:
    """Each sequence's last row of ``(B, T, ...)``."""
    return values[torch.arange(len(lengths), device=lengths.device), lengths - 1]


def subtract_frame_max(log_emissions: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor | float]:
    """Without float64, subtract each frame's maximum, so that a recursion's values stay small.

    Also returns the total subtracted from each sequence.
    """
    if widest_dtype(log_emissions.device) == torch.float64:
        return log_emissions, 0.0
    levels = log_emissions.amax(-1).nan_to_num(0.0, 0.0, 0.0)
    totals = last_frame(levels.cumsum(1), lengths)
    return log_emissions - levels[..., None], totals


def final_posteriors(log_alpha: Tensor, log_end: Tensor, lengths: Tensor) -> Tensor:
    """State posteriors at each sequence's last frame. They are zero if no path exists."""
    return (last_frame(log_alpha, lengths) + log_end).softmax(-1).nan_to_num(0.0)


def path_counts(
    paths: Tensor, weights: Tensor, trans_shape: torch.Size, banded: bool
) -> tuple[Tensor, Tensor]:
    """What :data:`backward` gives, when all the probability lies on ``paths``."""
    n_sets, n_graphs, n_states, width = trans_shape
    states = paths.clamp(min=0)
    mass = torch.where(paths >= 0, weights[:, None], 0.0)
    occupancy = mass.new_zeros(*paths.shape, n_states)
    occupancy.scatter_(-1, states[..., None], mass[..., None])

    sources, targets = states[:, :-1], states[:, 1:]
    columns = (targets - sources).clamp(0, width - 1) if banded else targets
    graphs = torch.arange(n_sets * n_graphs, device=paths.device).view(n_sets, 1, n_graphs)
    arcs = (graphs * n_states + sources) * width + columns
    counts = mass.new_zeros(trans_shape.numel(), dtype=widest_dtype(mass.device))
    counts.index_add_(0, arcs.flatten(), wide(mass[:, 1:].flatten()))
    return occupancy, counts.view(trans_shape)


def checked_lengths(lengths: Tensor, n_frames: int) -> Tensor:
    """Validate ``lengths``, since kernels do not check bounds.

    On a GPU, reading them would synchronise, so they are clamped instead.
    """
    if lengths.device.type != "cpu":
        return lengths.clamp(1, n_frames)
    values = lengths.numpy()
    for index in ((values < 1) | (values > n_frames)).nonzero()[0][:1]:
        raise InputError(
            f"lengths[{index}] is {values[index]}, but a length must be from 1 to {n_frames}, "
            "the size of the time axis."
        )
    return lengths.contiguous()


def _checked(arguments: Sequence[Any]) -> DenseInputs:
    inputs = DenseInputs(*arguments)
    return inputs._replace(lengths=checked_lengths(inputs.lengths, inputs.log_emissions.shape[1]))


def _forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    inputs, keep = _checked(arguments[:-1]), arguments[-1]
    if scan.pays(inputs.log_emissions):
        last, log_alpha = scan.Scan(inputs, best=False).forward(inputs.log_start, keep)
    else:
        last, log_alpha = call("trellis", "forward", inputs, keep)
    return (last + inputs.log_end).logsumexp(-1), log_alpha


def _backward(*arguments: Any) -> tuple[Tensor, Tensor]:
    inputs, (log_alpha, weights, count) = _checked(arguments[:-3]), arguments[-3:]
    if scan.pays(inputs.log_emissions):
        chunked = scan.Scan(inputs, best=False)
        occupancy, counts = chunked.backward(log_alpha, inputs.log_end, weights, count)
    else:
        occupancy, counts = call("trellis", "backward", inputs, log_alpha, weights, count)
    if not count:
        return occupancy, log_alpha.new_empty(0)
    return occupancy, counts.sum_to_size(inputs.log_trans.shape).contiguous()


def _viterbi(*arguments: Any) -> tuple[Tensor, Tensor]:
    if scan.pays((inputs := _checked(arguments)).log_emissions):
        return scan.Scan(inputs, best=True).viterbi(inputs.log_start, inputs.log_end)
    return call("trellis", "viterbi", inputs)


implement("forward", _forward)
implement("backward", _backward)
implement("viterbi", _viterbi)


@torch.library.register_fake("hmmtorch::forward")
def _forward_shapes(log_emissions: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
    n_batch, n_frames, n_graphs, n_states = log_emissions.shape
    scores = log_emissions.new_empty(n_batch, n_graphs, dtype=widest_dtype(log_emissions.device))
    return scores, scores.new_empty(n_batch, n_frames if inputs[-1] else 0, n_graphs, n_states)


@torch.library.register_fake("hmmtorch::backward")
def _backward_shapes(*inputs: Any) -> tuple[Tensor, Tensor]:
    _, log_trans, *_, log_alpha, weights, count = inputs
    return weights.new_empty(log_alpha.shape), log_alpha.new_empty(log_trans.shape if count else 0)


@torch.library.register_fake("hmmtorch::viterbi")
def _viterbi_shapes(log_emissions: Tensor, *inputs: Any) -> tuple[Tensor, Tensor]:
    n_batch, n_frames, n_graphs, _ = log_emissions.shape
    return (
        log_emissions.new_empty(n_batch, n_graphs, dtype=widest_dtype(log_emissions.device)),
        log_emissions.new_empty(n_batch, n_frames, n_graphs, dtype=torch.int64),
    )


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.banded = inputs[5]
    ctx.save_for_backward(*output, *inputs[:5])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _gradients(ctx: Any, grad: Tensor | None, *, best: bool) -> tuple[Tensor | None, ...]:
    """The gradient of a score is the expected count of each emission, arc, start and end."""
    if grad is None:
        return (None,) * 6
    scores, trace, *inputs = ctx.saved_tensors
    log_emissions, log_trans, log_start, log_end, lengths = inputs
    weights = grad.masked_fill(scores == -math.inf, 0.0).to(log_emissions.dtype)
    count = ctx.needs_input_grad[1]
    if best:
        occupancy, counts = path_counts(trace, weights, log_trans.shape, ctx.banded)
    else:
        occupancy, counts = backward(*inputs, ctx.banded, trace, weights, count)
    grads = [occupancy, counts.to(log_trans.dtype) if count else None, None, None, None, None]
    if ctx.needs_input_grad[2]:
        grads[2] = occupancy[:, 0].sum_to_size(log_start.shape).to(log_start.dtype, copy=True)
    if ctx.needs_input_grad[3]:
        grads[3] = last_frame(occupancy, lengths).sum_to_size(log_end.shape).to(log_end.dtype)
    return tuple(grads)


def no_second_derivative(ctx: Any, *grads: Tensor) -> None:
    raise NotImplementedError("hmmtorch's recursions do not support second derivatives.")


torch.library.register_autograd("hmmtorch::backward", no_second_derivative)

forward = differentiable(
    "forward", _save, lambda ctx, grad, _: (*_gradients(ctx, grad, best=False), None)
)
"""Log likelihoods ``(B, G)`` and, if ``keep``, log alphas ``(B, T, G, S)``. Both are float64."""

viterbi = differentiable("viterbi", _save, lambda ctx, grad, _: _gradients(ctx, grad, best=True))
"""float64 scores ``(B, G)`` and best paths ``(B, T, G)``, -1 for padding or if no path exists."""
