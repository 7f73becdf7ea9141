"""Converting any type of graph to a list of arcs.

A graph that remembers more than the current state has several nodes for each state. Node ``n``
always emits as state ``n % S``.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.functional.graphs import Arcs, Band, LogTrans, SemiMarkov, arcs_of


def joined(parts: list[Tensor]) -> Tensor:
    """Concatenate along the last axis, and broadcast the others."""
    leading = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*leading, -1) for part in parts], -1)


def by_node(scores: Tensor, n_nodes: int) -> Tensor:
    """Repeat the states' ``scores`` ``(..., S)`` for each of their nodes."""
    return scores if scores.shape[-1] == n_nodes else scores.tile(n_nodes // scores.shape[-1])


def by_state(values: Tensor, n_states: int) -> Tensor:
    """Sum ``values`` ``(..., N)`` over each state's nodes."""
    return values if values.shape[-1] == n_states else values.unflatten(-1, (-1, n_states)).sum(-2)


def as_arcs(log_trans: LogTrans, log_start: Tensor, log_end: Tensor) -> tuple[Arcs, Tensor, Tensor]:
    """Convert a graph to ``Arcs``, differentiably. For a semi-Markov graph, node ``d * S + s`` is
    frame ``d`` of a segment in state ``s``, and a junction ends a segment."""
    if isinstance(log_trans, Arcs):
        return log_trans, log_start, log_end
    if not isinstance(log_trans, SemiMarkov):
        weights = arcs_of(log_trans)
        (n_states, width), device = weights.shape[-2:], weights.device
        places = torch.arange(n_states * width, device=device)
        sources, targets = places // width, places % width
        targets = targets + sources if isinstance(log_trans, Band) else targets
        weights = weights.flatten(-2).masked_fill(targets >= n_states, -math.inf)
        return Arcs(sources, targets.clamp(max=n_states - 1), weights), log_start, log_end
    between, _, _ = as_arcs(log_trans.log_trans, log_start, log_end)
    n_states, leave = log_start.shape[-1], log_trans.log_durations.mT.flatten(-2)
    nodes = torch.arange(n_nodes := leave.shape[-1], device=leave.device)
    sources = torch.cat([nodes[:-n_states], nodes, n_nodes + between.sources])
    targets = torch.cat([nodes[n_states:], n_nodes + nodes % n_states, between.targets])
    weights = joined([leave.new_zeros(n_nodes - n_states), leave, between.log_weights])
    log_start = pad(log_start, (0, n_nodes - n_states), value=-math.inf)
    log_end = (log_trans.last + log_end[..., None]).mT.flatten(-2)
    return Arcs(sources, targets, weights, n_states), log_start, log_end


def without_junctions(graph: Arcs, n_nodes: int) -> Arcs:
    """Join each arc into a junction to each arc out of it. All sequences must share the nodes."""
    if not graph.n_junctions:
        return graph
    sources, targets, weights, _ = graph
    kinds = sources.maximum(targets) < n_nodes, targets >= n_nodes, sources >= n_nodes
    direct, into, out = (mask.nonzero()[:, 0] for mask in kinds)
    first, second = (targets[into, None] == sources[out]).nonzero().T
    into, out = into[first], out[second]
    weights = torch.cat([weights[..., direct], weights[..., into] + weights[..., out]], -1)
    return Arcs(sources[torch.cat([direct, into])], targets[torch.cat([direct, out])], weights)
