"""Filtering: state posteriors given only the past and current frames."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.functional.graphs import Arcs, Band, Lengths, SemiMarkov, lay_out, lay_out_arcs
from hmmtorch.kernels import arcs, trellis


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
    log_emissions: Tensor,
    log_trans: Tensor | Band | Arcs,
    log_start: Tensor,
    *,
    lengths: Lengths = None,
) -> Filtered:
    """Each state's log probability at each frame, given the frames up to it. Not differentiable.

    Args:
        log_emissions, log_start, lengths: As for :func:`log_likelihood`.
        log_trans: Log transition weights, as a matrix ``(S, S)``, a :class:`Band` or :class:`Arcs`.
    """
    if isinstance(log_trans, SemiMarkov):
        raise InputError("Filtering needs a matrix, a Band or Arcs, not a semi-Markov log_trans.")
    if isinstance(log_trans, Arcs):
        inputs = lay_out_arcs(log_emissions, log_trans, log_start, None, lengths)
        scores, rows = arcs.forward(*inputs, False, True)
        log_alpha, lengths = rows[..., : log_emissions.shape[2]], inputs.lengths
    else:
        problem = lay_out(log_emissions, log_trans, log_start, None, lengths)
        (scores, log_alpha), lengths = trellis.forward(*problem, True), problem.lengths
    if log_alpha.ndim > log_emissions.ndim:
        scores, log_alpha = scores[:, 0], log_alpha[:, :, 0]
    totals = log_alpha.logsumexp(-1, keepdim=True)
    inside = torch.arange(log_alpha.shape[1], device=scores.device) < lengths[:, None]
    known = inside.view(*inside.shape, *[1] * (totals.ndim - 2)) & (totals != -math.inf)
    return Filtered(scores, (log_alpha - totals).where(known, -math.inf))
