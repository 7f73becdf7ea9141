"""Checkpointed Viterbi over a sparse graph, for a sequence whose trellis exceeds memory."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.functional.graphs import Arcs, Trellis, lay_out_arcs
from hmmtorch.functional.paths import BestPaths, viterbi
from hmmtorch.kernels import arcs


@torch.no_grad()
def viterbi_in_blocks(
    log_emissions: Callable[[int, int], Tensor], trellis: Trellis, n_frames: int, block: int
) -> BestPaths:
    """One sequence's best path. It stores one trellis row per block, and takes twice the time.

    Args:
        log_emissions: Maps ``(start, stop)`` to those frames' log scores, ``(1, stop - start, S)``.
        trellis: Gives the graph, which must be ``Arcs``. Its emissions and lengths are ignored.
        block: The block length, in frames.
    """
    _, graph, log_start, log_end, _ = trellis
    assert isinstance(graph, Arcs)

    def block_scores(first: int) -> Tensor:
        """Later blocks overlap the previous one by a frame, which scores 0 to count only once."""
        return pad(log_emissions(first, min(first + block, n_frames)), (0, 0, int(first > 0), 0))

    firsts, starts = range(0, n_frames, block), [log_start]
    offset: Tensor | float = 0.0  # Each block's scores are relative to the best before it.
    for first in firsts[:-1]:
        inputs = lay_out_arcs(block_scores(first), graph, starts[-1], None, None)
        best, rows = arcs.forward(*inputs, True, False)
        row = rows[:, (inputs.log_emissions.shape[1] - 1) % 2, : log_start.shape[-1]]
        offset = offset + best
        starts.append(row - row.amax().nan_to_num(neginf=0.0))
    scores, parts = [], []
    for first in reversed(firsts):
        score, path = viterbi(block_scores(first), graph, starts.pop(), log_end)
        scores.append(score)
        parts.append(path[:, int(first > 0) :])
        states = torch.arange(log_start.shape[-1], device=path.device)
        log_end = torch.where(states == path[:, :1], 0.0, -math.inf)
    return BestPaths((scores[0] + offset).to(scores[0].dtype), torch.cat(parts[::-1], 1))
