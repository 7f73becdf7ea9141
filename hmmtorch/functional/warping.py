"""Dynamic time warping."""

from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError, check_choice
from hmmtorch.functional.graphs import Lengths, checked_lengths
from hmmtorch.kernels import warping


class Steps(NamedTuple):
    """The options of ``kernels.warping``."""

    limited: bool
    diagonal: int


STEPS = {"plain": Steps(False, 1), "symmetric": Steps(False, 2), "limited": Steps(True, 1)}


def dtw(
    costs: Tensor,
    lengths: Lengths = None,
    template_lengths: Lengths = None,
    *,
    steps: str = "symmetric",
) -> Tensor:
    """The least total cost of warping each sequence onto each template, ``(B, K)``.

    It is differentiable: the gradient is how often the best warp counts each cost.

    Args:
        costs: ``(B, T, U, K)``, for frame ``t`` of sequence ``b`` against frame ``u`` of template
            ``k``. Infinity forbids a match. There must be no NaN within the lengths.
        steps: With ``"plain"``, a warp moves one frame in the sequence, the template or both.
            ``"symmetric"`` counts the last kind twice, so every warp has ``T + U`` terms.
            ``"limited"`` keeps the slope between 1/2 and 2, and has ``T`` terms; a pair too unlike
            in length then costs infinity.
    """
    if not isinstance(costs, Tensor) or costs.ndim != 4 or 0 in costs.shape:
        raise InputError("costs must be a tensor of (batch, frames, template frames, templates).")
    n_batch, n_frames, n_rows, n_templates = costs.shape
    return warping.warp(
        costs.to(torch.promote_types(costs.dtype, torch.float32)),
        checked_lengths("lengths", lengths, n_batch, n_frames, costs),
        checked_lengths("template_lengths", template_lengths, n_templates, n_rows, costs),
        *STEPS[check_choice("steps", steps, STEPS)],
        torch.is_grad_enabled() and costs.requires_grad,
    )[0]
