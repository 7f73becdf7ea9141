"""Dynamic time warping as a torch operator, with its gradient.

``costs[b, t, u, k]`` is the cost of matching frame ``t`` of sequence ``b`` with frame ``u`` of
template ``k``. A warping path joins their first frames to their last, by one of two step patterns:

- ``(1, 1)``, whose cell counts ``diagonal`` times, as does the first cell; ``(1, 0)``; ``(0, 1)``;
- if ``limited``: ``(1, 1)``; ``(1, 1)`` then ``(1, 0)``; ``(1, 2)``. Slopes lie from 1/2 to 2, and
  each of the sequence's frames counts once.

Ties go to the first step listed.
"""

from typing import Any

import torch
from torch import Tensor

from hmmtorch.kernels.autograd import differentiable
from hmmtorch.kernels.backends import call
from hmmtorch.kernels.inputs import WarpInputs
from hmmtorch.kernels.trellis import checked_lengths

torch.library.define(
    "hmmtorch::warp",
    "(Tensor costs, Tensor lengths, Tensor sizes, bool limited, int diagonal, bool trace)"
    " -> (Tensor, Tensor)",
)


def _warp(costs: Tensor, lengths: Tensor, sizes: Tensor, *options: Any) -> tuple[Tensor, Tensor]:
    totals, uses = _results(costs, *options)
    ends = checked_lengths(lengths, costs.shape[1]), checked_lengths(sizes, costs.shape[2])
    call("warping", "warp", WarpInputs(costs.contiguous(), *ends, *options), totals, uses)
    return totals, uses


def _results(costs: Tensor, *options: Any) -> tuple[Tensor, Tensor]:
    n_batch, n_frames, n_rows, n_templates = costs.shape
    uses = costs.new_zeros(n_batch, n_frames if options[-1] else 0, n_rows, n_templates)
    return costs.new_empty(n_batch, n_templates), uses


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(output[1])
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)


def _gradients(ctx: Any, grad: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
    return None if grad is None else ctx.saved_tensors[0] * grad[:, None, None], *(None,) * 5


torch.library.impl("hmmtorch::warp", "default", _warp)
torch.library.register_fake("hmmtorch::warp", _results)

warp = differentiable("warp", _save, _gradients)
"""Given the sequences' ``lengths`` and the templates' ``sizes``: the minimum total costs ``(B, K)``
and, if ``trace``, the weight of each entry of ``costs`` on the best paths."""
