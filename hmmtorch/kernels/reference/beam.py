"""Beam search in plain torch, a frame at a time. ``kernels.beam`` has the algorithm."""

import math

import torch
from torch import Tensor

from hmmtorch.kernels.beam import (
    ATTEMPTS,
    BISECTIONS,
    WIDENING,
    BeamGraph,
    BeamInputs,
    BeamState,
    Histories,
)


def _lower_bound(leaves: Tensor, first: Tensor, stop: Tensor, leaf: Tensor) -> Tensor:
    while (open_ := first < stop).any():
        middle = (first + stop) // 2
        right = open_ & (leaves[middle.where(open_, 0)] < leaf)
        first, stop = torch.where(right, middle + 1, first), stop.where(right, middle)
    return first


def look_up(model: Histories, history: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The look-ahead or the leaf's log probability for arcs, and the history after each."""
    best = model.maxima.new_full(history.shape, -math.inf)
    weight, after, exact, n = torch.zeros_like(best), history, low == high, len(model.leaves)
    while (open_ := history >= 0).any():
        own = history.clamp(min=0)
        stop = model.firsts[own + 1].where(open_, model.firsts[own])
        first = _lower_bound(model.leaves, model.firsts[own], stop, low)
        stop = _lower_bound(model.leaves, first, stop, high.maximum(low + 1))
        found = exact & (first < stop)
        after = model.nexts[first.where(found, 0)].where(found, after)
        first, stop = first + n, stop + n
        while (inside := first < stop).any():
            for edge in (first, stop - 1):
                value = weight + model.maxima[edge.where(inside, 0)]
                best = best.maximum(value).where(inside, best)
            first, stop = (first + 1) // 2, stop // 2
        weight = weight + model.back_offs[own]
        history = model.suffixes[own].where(open_ & ~found, -1)
    return best, after


def _candidates(
    scores: Tensor, graph: BeamGraph, model: Histories, tokens: Tensor, values: Tensor
) -> tuple[Tensor, ...]:
    firsts = graph.firsts[tokens[:, 0]]
    degrees = graph.firsts[tokens[:, 0] + 1] - firsts
    owners = torch.repeat_interleave(degrees)
    arcs = (
        torch.arange(len(owners), device=owners.device)
        + (firsts + degrees - degrees.cumsum(0))[owners]
    )
    (targets, states, low, high), (_, history, origins) = graph.arcs[arcs].T, tokens[owners].T
    before, ahead = values[owners, 0] + graph.log_weights[arcs] + scores[states], values[owners, 1]
    found, after = look_up(model, history.where(low >= 0, -1), low, high)
    total = (before + (found - ahead)).where(low >= 0, before)
    ahead = found.where(low < high, 0).where(low >= 0, ahead)
    rows = torch.stack([targets, after.where(low >= 0, history), origins, arcs.int()], 1)
    return rows, total, ahead, before, owners


def _step(
    scores: Tensor, graph: BeamGraph, model: Histories, beam: float, search: BeamState, room: int
) -> Tensor:
    """One frame of one search. Returns the offset."""
    n_tokens, frame, n_links, base = search.counts.tolist()
    tokens, values = search.tokens[:n_tokens], search.values[:n_tokens]
    rows, total, ahead, before, owners = _candidates(scores, graph, model, tokens, values)
    estimates = total[owners == values[:, 0].argmax()]
    cutoff = (estimates.max() if len(estimates) else -math.inf) - search.widths
    for _ in range(ATTEMPTS):
        kept = ((before >= cutoff) & (total >= cutoff) & (total > -math.inf)).nonzero()[:, 0]
        if len(kept) <= room:
            break
        cutoff = (total[kept].min() + total[kept].max()) * 0.5
    rows, total, ahead = (x[kept[:room]] for x in (rows, total, ahead))
    if not len(rows):
        search.counts[0] = 0
        return total.new_zeros(())

    order = torch.arange(len(rows), device=rows.device)
    groups = ((rows[:, 0].long() << 32) + rows[:, 1]).unique(return_inverse=True)[1]
    tops = total.scatter_reduce(0, groups, total, "amax", include_self=False)[groups]
    contenders = order.where(total == tops, len(rows))
    winners = order.scatter_reduce(0, groups, contenders, "amin", include_self=False)[groups]
    labelled = graph.arcs[rows[:, 3], 2] == graph.arcs[rows[:, 3], 3]
    numbers = (base + n_links + labelled.cumsum(0) - 1).where(labelled, -1).int()
    links = torch.stack([*rows.T[2:], torch.full_like(numbers, frame), numbers[winners]], 1)
    written = slice(n_links, n_links + int(labelled.sum()))
    search.links[written], search.gaps[written] = links[labelled], (tops - total)[labelled]
    rows[:, 2] = numbers.where(labelled, rows[:, 2])

    best = total.max()
    gaps = (best - total).where(winners == order, math.inf)
    limit, width = (best - total.min()).clamp(max=beam), search.widths
    if (gaps <= limit).sum() > len(search.tokens):
        limit, high = torch.zeros_like(limit), limit
        for _ in range(BISECTIONS):
            middle = (limit + high) * 0.5
            fits = (gaps <= middle).sum() <= len(search.tokens)
            limit, high = (middle, high) if fits else (limit, middle)
        width = limit
    kept = (gaps <= limit).nonzero()[: len(search.tokens), 0]
    search.tokens[: len(kept)] = rows[kept, :3]
    search.values[: len(kept)] = torch.stack([-gaps, ahead], 1)[kept]
    search.widths.copy_((width * WIDENING + 1).clamp(max=beam))
    search.counts[0], search.counts[2] = len(kept), written.stop
    return best


def advance(inputs: BeamInputs, search: BeamState, offsets: Tensor) -> None:
    scores, lengths, graph, model, beam = inputs
    room = search.max_candidates
    for row, length in enumerate(lengths.tolist()):
        one = BeamState(*(part[row] for part in search))
        while (frame := int(one.counts[1])) < length and one.counts[2] + room <= len(one.gaps):
            if one.counts[0]:
                offsets[row, frame] = _step(scores[row, frame], graph, model, beam, one, room)
            one.counts[1] += 1
