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
    """The minimum total cost of warping each sequence onto each template, ``(B, K)``.

    It is differentiable: the gradient is how often the best warping path counts each cost.

    Args:
        costs: ``(B, T, U, K)``, for frame ``t`` of sequence ``b`` against frame ``u`` of template
            ``k``. Infinity forbids a match. There must be no NaN within the lengths.
        lengths: Frames per sequence, ``(B,)``, by default ``T``.
        template_lengths: Frames per template, ``(K,)``, by default ``U``.
        steps: The step pattern. ``"plain"`` advances one frame in the sequence, the template or
            both. ``"symmetric"`` counts diagonal steps twice, so every path has ``T + U`` terms.
            ``"limited"`` keeps the slope between 1/2 and 2, and has ``T`` terms; a pair whose
            lengths differ too much then costs infinity.

    Example:
        >>> import torch, hmmtorch.functional as F
        >>> sequence, template = torch.tensor([0.0, 0.0, 1.0, 3.0]), torch.tensor([0.0, 1.0, 2.0])
        >>> costs = (sequence[:, None] - template).abs()
        >>> F.dtw(costs[None, :, :, None], steps="plain")
        tensor([[1.]])
    """
    if not isinstance(costs, Tensor) or costs.ndim != 4 or 0 in costs.shape:
        given = tuple(costs.shape) if isinstance(costs, Tensor) else type(costs).__name__
        shape = "(batch, frames, template frames, templates)"
        raise InputError(f"costs must be a non-empty tensor of shape {shape}, not {given}.")
    n_batch, n_frames, n_rows, n_templates = costs.shape
    return warping.warp(
        costs.to(torch.promote_types(costs.dtype, torch.float32)),
        checked_lengths("lengths", lengths, n_batch, n_frames, costs),
        checked_lengths("template_lengths", template_lengths, n_templates, n_rows, costs),
        *STEPS[check_choice("steps", steps, STEPS)],
        torch.is_grad_enabled() and costs.requires_grad,
    )[0]
