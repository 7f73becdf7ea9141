"""Filtering: state posteriors given only the past and current frames."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.functional.graphs import Band, Lengths, SemiMarkov, lay_out
from hmmtorch.kernels import trellis


class Filtered(NamedTuple):
    """The result of :func:`filtered`, in float64.

    Attributes:
        scores: The log likelihood with no constraint on the final state, ``(B,)`` or ``(B, G)``.
        log_posteriors: Shaped like ``log_emissions``. They are ``-inf`` past a sequence's end, and
            from the first frame that no path can reach.
    """

    scores: Tensor
    log_posteriors: Tensor


@torch.no_grad()
def filtered(
    log_emissions: Tensor, log_trans: Tensor | Band, log_start: Tensor, *, lengths: Lengths = None
) -> Filtered:
    """Each state's log probability at each frame, given the frames up to it. Not differentiable.

    Args:
        log_emissions, log_start, lengths: As for :func:`log_likelihood`.
        log_trans: Log transition weights, as a matrix ``(S, S)`` or a :class:`Band`.
    """
    if isinstance(log_trans, SemiMarkov):
        raise InputError(
            "Filtering needs log_trans to be a matrix or a Band, not a semi-Markov graph."
        )
    problem = lay_out(log_emissions, log_trans, log_start, None, lengths)
    scores, log_alpha = trellis.forward(*problem, True)
    totals = log_alpha.logsumexp(-1, keepdim=True)
    inside = torch.arange(log_alpha.shape[1], device=scores.device) < problem.lengths[:, None]
    known = inside[..., None, None] & (totals != -math.inf)
    result = Filtered(scores, (log_alpha - totals).where(known, -math.inf))
    return result if log_emissions.ndim == 4 else Filtered(scores[:, 0], result[1][:, :, 0])
