"""Tracing paths back by pointer doubling, in plain torch. Shapes are in ``kernels.sampling``."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.kernels.arcs import Incoming
from hmmtorch.kernels.reference.arcs import arrive

_CHUNK_ELEMENTS = 1 << 22


def _predecessors(rows: Tensor, arcs: Incoming, uniform: Tensor, best: bool) -> Tensor:
    """The node ``(B, t, n, N)`` before each node, from ``rows`` and ``uniform`` ``(B, t, n)``."""
    (n_batch, n_frames, _), lead = rows.shape, rows.shape[:2]
    arcs = Incoming(*(x.expand(n_batch, -1).repeat_interleave(n_frames, 0) for x in arcs))
    cumulative = arrive(rows.flatten(0, 1), arcs, best)[1].cumsum(1)
    bounds = pad(cumulative, (1, 0)).gather(1, arcs.firsts)[:, None]
    low, high = bounds[..., :-1], bounds[..., 1:]
    fractions = uniform.flatten(0, 1)[..., None]
    goals = low.lerp(high, torch.zeros_like(fractions) if best else fractions)
    goals = goals.minimum(high.nextafter(low)).flatten(1).contiguous()
    chosen = torch.searchsorted(cumulative, goals, right=True).clamp(max=cumulative.shape[1] - 1)
    return arcs.sources.gather(1, chosen).view(*lead, uniform.shape[2], -1)


def walk_back(
    rows: Tensor, arcs: Incoming, uniform: Tensor, lengths: Tensor, best: bool, paths: Tensor
) -> None:
    """Each frame draws a predecessor for every node, which is ``N`` times the arithmetic. But
    composing those maps takes a logarithmic number of steps, instead of one step per frame."""
    (n_batch, n_paths, n_frames), n_nodes, device = paths.shape, rows.shape[2], rows.device
    rows, by_frame = rows.expand(-1, n_frames, -1), paths.mT
    size = max(1, _CHUNK_ELEMENTS // (n_batch * max(n_paths * n_nodes, arcs.sources.shape[1])))
    for stop in range(n_frames - 1, 0, -size):
        start = max(0, stop - size)
        maps = _predecessors(rows[:, start:stop], arcs, uniform.mT[:, start:stop], best)
        waiting = torch.arange(start, stop, device=device) >= lengths[:, None] - 1
        maps = torch.where(waiting[..., None, None], torch.arange(n_nodes, device=device), maps)
        span = 1
        while span < stop - start:
            maps[:, :-span] = maps[:, :-span].gather(-1, maps[:, span:])
            span *= 2
        ends = by_frame[:, stop, None, :, None].expand(-1, stop - start, -1, -1)
        by_frame[:, start:stop] = maps.gather(-1, ends)[..., 0]
