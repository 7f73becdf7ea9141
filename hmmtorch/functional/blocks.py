"""Viterbi's algorithm over a sparse graph, for a sequence whose whole trellis would not fit."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.functional.graphs import Arcs, lay_out_arcs
from hmmtorch.functional.paths import BestPaths, viterbi
from hmmtorch.kernels import arcs


@torch.no_grad()
def viterbi_in_blocks(
    log_emissions: Callable[[int, int], Tensor],
    graph: Arcs,
    log_start: Tensor,
    log_end: Tensor,
    n_frames: int,
    block: int,
) -> BestPaths:
    """One sequence's best path. It keeps one row for each block, and so takes twice the time.

    Args:
        log_emissions: Gives those of the frames from a first to an end, ``(1, frames, S)``.
    """

    def emitted(first: int) -> Tensor:
        """A later block starts at the last frame of the one before, which has been scored."""
        return pad(log_emissions(first, min(first + block, n_frames)), (0, 0, int(first > 0), 0))

    firsts, starts = range(0, n_frames, block), [log_start]
    earlier: Tensor | float = 0.0  # A block starts relative to the best score before it.
    for first in firsts[:-1]:
        inputs = lay_out_arcs(emitted(first), graph, starts[-1], None, None)
        best, rows = arcs.forward(*inputs, True, False)
        row, earlier = rows[:, (inputs[0].shape[1] - 1) % 2, : log_start.shape[-1]], earlier + best
        starts.append(row - row.amax().nan_to_num(neginf=0.0))
    scores, parts = [], []
    for first in reversed(firsts):
        score, path = viterbi(emitted(first), graph, starts.pop(), log_end)
        scores.append(score)
        parts.append(path[:, int(first > 0) :])
        states = torch.arange(log_start.shape[-1], device=path.device)
        log_end = torch.where(states == path[:, :1], 0.0, -math.inf)
    return BestPaths((scores[0] + earlier).to(scores[0].dtype), torch.cat(parts[::-1], 1))
