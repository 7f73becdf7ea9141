"""Sums over prepared graphs, in plain torch. The layout is in ``kernels.prepared``.

A batch's graphs are joined into one, and each state follows its own sequence's time.
"""

import itertools
import math

import torch
from torch import Tensor

from hmmtorch.devices import wide
from hmmtorch.kernels.prepared import SLICE, SweepInputs


def _log_sums(terms: Tensor, targets: Tensor, size: int) -> Tensor:
    top = terms.new_full((size,), -math.inf).scatter_reduce_(0, targets, terms, "amax")
    top = top.nan_to_num(neginf=0.0)
    return top + torch.zeros_like(top).index_add_(0, targets, (terms - top[targets]).exp()).log()


def _sweep(inputs: SweepInputs, reverse: bool, joint: Tensor) -> Tensor:
    """Add each state's log score to ``joint`` ``(B, T, S)``, and return the totals."""
    scores, levels, lengths, graphs, (parts, offsets, _, size) = inputs
    arcs: dict[int, list[tuple[Tensor, ...]]] = {}
    states, starts, lanes = [], offsets.tolist(), torch.arange(SLICE, device=scores.device)
    for b, graph in enumerate(graphs.tolist()):
        spans = [*map(slice, *starts[2 * graph + reverse :][:2])]
        firsts, bounds = parts.firsts[spans[1]].long(), parts.levels[spans[0]].long()
        targets = SLICE * torch.repeat_interleave(firsts.diff())[:, None] + lanes + b * size
        own = parts.sources[spans[2]] + b * size, targets, parts.log_weights[spans[2]]
        for level, rows in enumerate(itertools.pairwise(firsts[bounds].tolist())):
            arcs.setdefault(level, []).append(tuple(x[slice(*rows)].flatten() for x in own))
        indices, limits = (x[spans[3]].mT.flatten(0, 1).T for x in (parts.indices, parts.limits))
        states.append((torch.arange(indices.shape[1]).to(lanes) + b * size, *indices, *limits))
    nodes, outputs, places, log_start, log_end, opens, closes = map(torch.cat, zip(*states))  # noqa: B905
    by_level = [[*map(torch.cat, zip(*x, strict=True))] for x in arcs.values()]
    row, owners = joint.new_full((len(scores) * size,), -math.inf), nodes // size
    last = lengths[owners] - 1
    for step in range(scores.shape[1]):
        for level, (sources, targets, log_weights) in enumerate(by_level):
            arrived = _log_sums(row[sources] + log_weights, targets, len(row))
            if level:
                row[targets] = arrived[targets]
                continue
            t = (last - step).clamp(min=0) if reverse else last.clamp(max=step)
            arrived = arrived[nodes] if step else wide(log_start)
            emitted = scores[owners, t, outputs] - levels[owners, t]
            value = (arrived + emitted).where((opens < t) & (t < closes), -math.inf)
            row[nodes] = value.where(step <= last, row[nodes])
            share = (arrived if reverse else value).where((step <= last) & (closes > -math.inf), 0)
            joint.index_put_((owners, t, places), share, accumulate=True)
    return _log_sums(row[nodes] + log_end, owners, len(scores))


def sweep(inputs: SweepInputs, totals: Tensor, occupancy: Tensor, scale: float) -> None:
    (parts, offsets, n_states, _), (n_batch, n_frames, _) = inputs.sweeps, inputs.scores.shape
    joint = totals.new_zeros(n_batch, n_frames, n_states)
    totals.copy_(_sweep(inputs, False, joint))
    if not len(occupancy):
        return
    _sweep(inputs, True, joint)
    for b, (graph, length) in enumerate(zip(*(x.tolist() for x in inputs[3:1:-1]), strict=True)):
        own = slice(*offsets[2 * graph : 2 * graph + 2, 3].tolist())
        real = (parts.limits[own, 3] > -math.inf).flatten()
        shares = joint[b, :length, : len(real)].where(real, -math.inf).softmax(1).nan_to_num(0.0)
        outputs = parts.indices[own, 0].flatten()
        occupancy[b, :length].index_add_(1, outputs, shares.to(occupancy.dtype), alpha=scale)
