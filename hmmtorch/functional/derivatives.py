"""The gradients of posteriors and of expected counts: the log likelihood's second derivatives.

A loss's gradient for the posteriors gives each path a total ``f``, and the loss moves as ``E[f]``
does. That is the ratio of two likelihoods: of a graph in which a path passes once from a copy of
the nodes to another, at the price of one term of ``f``, and of the original. So the first
derivatives that every back end has are enough, and the result is exact.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils._pytree import tree_flatten, tree_unflatten

from hmmtorch.devices import wide
from hmmtorch.functional.expansion import as_arcs, by_node, joined
from hmmtorch.functional.graphs import Arcs, lay_out_arcs
from hmmtorch.kernels import arcs


def _marked(
    scores: Tensor, graph: Arcs, start: Tensor, end: Tensor, by_frame: Tensor, by_arc: Tensor | None
) -> tuple[Tensor, Arcs, Tensor, Tensor]:
    """The graph whose nodes are before, at or after the marked frame. An arc may be marked instead.

    The terms of ``f`` become positive by shifts that add the same to every path.
    """
    (sources, targets, weights, n_junctions), n = graph, scores.shape[2]
    leaves, enters = sources < n, targets < n
    into_mark, out_of_mark = weights.where(enters, -math.inf), weights.where(leaves, -math.inf)
    layers = [(0, 0, weights), (0, 1, into_mark), (1, 2, out_of_mark), (2, 2, weights)]
    if by_arc is not None:
        shifted = by_arc + by_arc.abs().max() * (1 + (leaves & enters))
        layers.append((0, 2, weights + shifted.log()))

    def copy(nodes: Tensor, layer: int) -> Tensor:
        return (nodes + layer * n).where(nodes < n, nodes + 2 * n + n_junctions * (layer > 0))

    new_sources = joined([copy(sources, layer) for layer, _, _ in layers])
    new_targets = joined([copy(targets, layer) for _, layer, _ in layers])
    marked = Arcs(new_sources, new_targets, joined([x for _, _, x in layers]), 2 * n_junctions)
    never, terms = start.new_full((n,), -math.inf), by_frame - by_frame.amin(2, keepdim=True)
    scores = torch.cat([scores, scores + terms.log(), scores], 2)
    return scores, marked, joined([start, start, never]), joined([never, end, end])


def _log_mean(problem: Any, by_frame: Tensor, by_arc: Tensor | None) -> Tensor:
    """``log E[f]`` for each sequence and graph."""
    scores, log_trans, start, end, lengths = problem
    graph, start, end = as_arcs(log_trans, start, torch.zeros_like(start) if end is None else end)
    scores, by_frame = (by_node(x, start.shape[-1]) for x in (scores, by_frame))
    if scores.ndim == 4:  # Each graph becomes a sequence.
        leading = len(scores), scores.shape[2]
        parts = graph.log_weights, start, end
        weights, start, end = (x.expand(*leading, -1).flatten(0, 1) for x in parts)
        graph = graph._replace(log_weights=weights)
        scores, by_frame = (x.transpose(1, 2).flatten(0, 1) for x in (scores, by_frame))
        if lengths is not None:
            lengths = torch.as_tensor(lengths).repeat_interleave(leading[1])
    plain = scores, graph, start, end
    inputs = (lay_out_arcs(*x, lengths) for x in (_marked(*plain, by_frame, by_arc), plain))
    above, below = (arcs.forward(*x, False, True)[0] for x in inputs)
    return (above - below).where(below != -math.inf, -math.inf)


def _versions(leaves: Any) -> list[int]:
    traced = torch.compiler.is_compiling()
    return [x._version for x in leaves if not traced and getattr(x, "requires_grad", False)]


class _Expected(torch.autograd.Function):
    @staticmethod
    def forward(occupancy: Tensor, counts: Tensor | None, spec: Any, *leaves: Any) -> Any:
        return occupancy.detach(), None if counts is None else counts.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        # Not by save_for_backward, whose tensors serve for only one backward pass.
        ctx.spec, ctx.leaves = inputs[2], inputs[3:]
        ctx.versions = _versions(ctx.leaves)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_frame: Tensor, by_arc: Tensor | None) -> Any:
        leaves = ctx.leaves
        if ctx.versions != _versions(leaves):
            return (None,) * (3 + len(leaves))  # The result is now just data.
        real = [i for i, x in enumerate(leaves) if isinstance(x, Tensor) and x.is_floating_point()]

        def log_mean(parts: dict[int, Tensor]) -> Tensor:
            problem = tree_unflatten([parts.get(i, x) for i, x in enumerate(leaves)], ctx.spec)
            return _log_mean(problem, wide(by_frame), by_arc)

        value, pull_back = torch.func.vjp(log_mean, {i: wide(leaves[i]) for i in real})[:2]
        (grads,) = pull_back(value.exp())
        narrowed = {i: grad.to(leaves[i].dtype) for i, grad in grads.items()}
        return None, None, None, *map(narrowed.get, range(len(leaves)))


def with_gradients(
    problem: tuple[Any, ...], occupancy: Tensor, counts: Tensor | None = None
) -> tuple[Tensor, Any]:
    """Make the ``occupancy`` of ``problem``, and the ``counts`` of its ``Arcs``, differentiable."""
    leaves, spec = tree_flatten(problem)
    if torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in leaves):
        return _Expected.apply(occupancy, counts, spec, *leaves)
    return occupancy, counts
