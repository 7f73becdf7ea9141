"""N-best paths, and paths sampled from the posterior.

The problems are as for ``log_likelihood``, with one graph for each sequence. Paths are of the nodes
of ``as_arcs``. They are -1 past a sequence's end, and throughout if there is no such path.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from hmmtorch import limits
from hmmtorch.devices import wide
from hmmtorch.functional.expansion import as_arcs, by_node, without_junctions
from hmmtorch.functional.graphs import Arcs, SemiMarkov, Trellis, lay_out, lay_out_arcs
from hmmtorch.functional.paths import log_likelihood
from hmmtorch.kernels import arcs, trellis
from hmmtorch.kernels.sampling import walk_back
from hmmtorch.kernels.trellis import last_frame

_FEW_PATHS = 20  # Finding this many takes no longer than counting all the paths.


class _Forward:
    """The forward pass over a problem's plain arcs."""

    def __init__(self, problem: Trellis, *, best: bool) -> None:
        scores, log_trans, start, end, lengths = problem
        graph, start, end = as_arcs(log_trans, start, end)
        n_nodes = start.shape[-1]
        graph = without_junctions(graph, n_nodes)
        inputs = lay_out_arcs(by_node(scores, n_nodes), graph, start, end, lengths)
        self.scores, weights, self.start, self.end, sources, targets, self.lengths, _ = inputs
        self.arcs, _ = arcs.incoming(sources, targets, weights, n_nodes, n_nodes)
        with torch.no_grad():
            if best or isinstance(log_trans, Arcs | SemiMarkov):
                self.totals, self.rows = arcs.forward(*inputs, best, True)
            else:
                totals, rows = trellis.forward(*lay_out(*problem), True)
                self.totals, self.rows = totals.squeeze(1), rows.squeeze(2)
            self.finals = last_frame(self.rows, self.lengths) + self.end
        self.times = torch.arange(scores.shape[1], device=scores.device)
        self.inside = self.times < self.lengths[:, None]

    def arcs_into(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The sources and log weights ``(B, T, K)`` of the arcs into ``nodes`` ``(B, T)``."""
        sources, _, weights, firsts = (x.expand(len(nodes), -1) for x in self.arcs)
        first, stop = (firsts.gather(1, nodes + i)[..., None] for i in (0, 1))
        places = first + torch.arange(max(1, int((stop - first).max())), device=nodes.device)
        flat = places.clamp(max=sources.shape[1] - 1).flatten(1)
        sources, weights = (x.gather(1, flat).view_as(places) for x in (sources, weights))
        return sources, weights.where(places < stop, -math.inf)


@torch.no_grad()
def sample_paths(problem: Trellis, n: int, generator: torch.Generator | None) -> Tensor:
    """``n`` independent draws ``(B, n, T)`` from the posterior, by sampling backwards."""
    table = _Forward(problem, best=False)
    (n_batch, n_frames, n_nodes), device = table.rows.shape, table.rows.device
    uniform = wide(torch.rand(n_batch, n, n_frames, generator=generator, device=device))
    cumulative = table.finals.softmax(1).nan_to_num().cumsum(1)
    lasts = torch.searchsorted(cumulative, uniform[..., -1] * cumulative[:, -1:], right=True)
    paths = walk_back(table.rows, table.arcs, lasts.clamp(max=n_nodes - 1), table.lengths, uniform)
    return paths.masked_fill_(~(table.inside & table.totals.isfinite()[:, None])[:, None], -1)


@torch.no_grad()
def _most_paths(problem: Trellis, limit: int) -> int:
    """An upper bound on any sequence's number of paths, clamped from 1 to ``limit``."""

    def possible(part: Tensor) -> Tensor:
        return part.masked_fill(part > -math.inf, 0.0) if part.is_floating_point() else part

    log_count = log_likelihood(*tree_map_only(Tensor, possible, problem)).nan_to_num().max()
    return int((1 + 1.001 * log_count.exp()).clamp(max=limit))


def n_best(problem: Trellis, n: int) -> tuple[Tensor, Tensor]:
    """The differentiable scores ``(B, n)`` and the paths ``(B, n, T)`` of the ``n`` best, in order.

    Lawler's method: each path departs from a better one at some frame, and takes the best way back
    to the start. A queue holds the best such detours, and each popped path adds its earlier ones.
    """
    table = _Forward(problem, best=True)
    rows, times, lengths = table.rows, table.times, table.lengths
    batch = torch.arange(len(rows), device=rows.device)
    gains, nodes = (table.finals - table.finals.amax(1, keepdim=True)).sort(dim=1, descending=True)
    gains = gains.nan_to_num(-math.inf, neginf=-math.inf)
    # A detour is the path that it leaves, the frame at which it does, and its node there.
    detours = torch.stack(torch.broadcast_tensors(0 * nodes, lengths[:, None] - 1, nodes), 2)
    paths, scores = nodes.new_zeros(len(rows), n, len(times)), []
    n_paths = _most_paths(problem, n) if n > _FEW_PATHS else n
    limits.check_limit("n", n_paths, limits.BEST_PATHS, "Use a lower n, or sample_paths.")
    for rank in range(n_paths):
        gain, (parent, frame, node) = gains[:, 0], detours[:, 0].T
        path = walk_back(rows, table.arcs, node[:, None], frame + 1, None)[:, 0]
        paths[:, rank] = path = path.where(times <= frame[:, None], paths[batch, parent])
        sources, weights = table.arcs_into(path.roll(-1, 1))
        taken = sources == path[..., None]
        moves = weights.where(taken & (weights > -math.inf), 0.0).sum(2).roll(1, 1) * (times > 0)
        steps = (moves + table.scores.gather(2, path[..., None])[..., 0]).where(table.inside, 0.0)
        first, last = (x.expand(len(rows), -1) for x in (table.start, table.end))
        score = steps.sum(1) + first[batch, path[:, 0]] + last[batch, path[batch, lengths - 1]]
        # The queue's values are certainly in order. The sum over the path gives the gradient.
        scores.append(table.totals + gain + (score - score.detach()).where(gain > -math.inf, 0.0))

        arrivals = rows.gather(2, sources) + weights.detach()
        new = gain[:, None, None] + (arrivals - arrivals.amax(2, keepdim=True))
        new = new.where(~taken & ~new.isnan() & (times < frame[:, None])[..., None], -math.inf)
        new, places = new.flatten(1).topk(min(n, new[0].numel()))
        found = 0 * places + rank, places // sources.shape[2], sources.flatten(1).gather(1, places)
        gains, order = torch.cat([gains[:, 1:n], new], 1).sort(dim=1, descending=True, stable=True)
        detours = torch.cat([detours[:, 1:n], torch.stack(found, 2)], 1)[batch[:, None], order]
    totals = pad(torch.stack(scores, 1), (0, n - n_paths), value=-math.inf).to(table.scores.dtype)
    return totals, paths.where(table.inside[:, None] & totals.isfinite()[..., None], -1)
