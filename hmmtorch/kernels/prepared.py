"""Sums over the paths of graphs that are prepared once, and whose states index the scores.

Unlike ``kernels.arcs`` it has no gradient for the arcs' weights, so it keeps nothing between calls,
and its rows are in the dtype of the scores, relative to each frame's best state.

A graph is laid out once for each *sweep*, forward and reverse. That numbers the nodes by *level*:
first the states, which read the row of the frame before, and then junctions, which read the lower
levels of their own row. Within a level, nodes with more arcs come first. Eight nodes make a
*slice*, whose arcs are rows of eight, padded with forbidden ones. So a row of arcs is one vector on
a CPU.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.function import once_differentiable

from hmmtorch.devices import to_device, widest_dtype
from hmmtorch.kernels.backends import call

SLICE = 8
_MAX_ARCS = 64  # Into a node. More are summed by junctions first, or one node would hold all up.

Array = NDArray[Any]


class StateGraph(NamedTuple):
    """States, then junctions. An arc may join two junctions, but no cycle has only junctions.

    Attributes:
        outputs: The column of the scores that each state emits, ``(S,)``.
        log_start, log_end: ``(S,)``.
        sources, targets, log_weights: ``(A,)``.
        windows: For each state, the first frame at which it is allowed and the end, ``(S, 2)``.
    """

    outputs: Array
    log_start: Array
    log_end: Array
    sources: Array
    targets: Array
    log_weights: Array
    windows: Array | None = None

    @classmethod
    def of(cls, outputs: Array, log_start: Array, log_end: Array, *arcs: Any) -> "StateGraph":
        """Each of ``arcs`` is some sources, targets and log weights, which broadcast."""
        zeros = (np.zeros(np.broadcast(*part).shape, np.int64) for part in arcs)
        columns = zip(
            *([x + y for x in part] for part, y in zip(arcs, zeros, strict=True)), strict=True
        )
        return cls(outputs, log_start, log_end, *map(np.concatenate, columns))


class SlicedGraph(NamedTuple):
    """Arrays for one graph, or tensors for several end to end."""

    levels: Any  # (levels + 1,): each level's first slice
    firsts: Any  # (slices + 1,): each slice's first row of arcs
    sources: Any  # (rows, 8)
    log_weights: Any  # (rows, 8)
    indices: Any  # (slices of states, 2, 8): the output, and the number in the forward sweep
    limits: Any  # (slices of states, 4, 8): log start, log end, and the window less half a frame


Prepared = tuple[SlicedGraph, SlicedGraph]


def _ranks(targets: Array, degrees: Array) -> Array:
    """Each arc's number among those into its target."""
    order, ranks = np.argsort(targets, kind="stable"), np.empty_like(targets)
    ranks[order] = np.arange(len(targets)) - (degrees.cumsum() - degrees)[targets[order]]
    return ranks


def _layout(n_states: int, *ends: bytes) -> tuple[Array, ...]:
    """For the arcs between these ``ends``: a sweep's first three parts, the arc in each of its
    slots, and each state's number. Arcs that are added come next, and then -1 for padding."""
    sources, targets = (np.frombuffer(x, np.int64) for x in ends)
    n_nodes, n_arcs = max(n_states, 1 + sources.max(), 1 + targets.max()), len(sources)
    while (degrees := np.bincount(targets, minlength=n_nodes)).max() > _MAX_ARCS:
        parts = np.where(degrees > _MAX_ARCS, -(-degrees // _MAX_ARCS), 0)
        added = (n_nodes + parts.cumsum() - parts)[targets]
        added += _ranks(targets, degrees) % parts.clip(min=1)[targets]
        owners = np.repeat(np.arange(n_nodes), parts)
        targets = np.append(np.where(parts[targets], added, targets), owners)
        sources = np.append(sources, n_nodes + np.arange(len(owners)))
        n_nodes += len(owners)
    levels, inner = 1 * (np.arange(n_nodes) >= n_states), np.minimum(sources, targets) >= n_states
    while (late := inner & (levels[targets] <= levels[sources])).any():
        levels[targets[late]] += 1

    sizes, order = np.bincount(levels), np.lexsort((-degrees, levels))
    bounds, places = np.append(0, (-(-sizes // SLICE)).cumsum()), np.empty_like(order)
    gaps = SLICE * bounds[:-1] - (sizes.cumsum() - sizes)
    places[order] = np.arange(n_nodes) + gaps[levels[order]]
    slices, lanes = np.divmod(places, SLICE)
    firsts = np.zeros(bounds[-1] + 1, np.int32)
    firsts[slices[lanes == 0] + 1] = degrees[lanes == 0].clip(min=1)
    firsts = firsts.cumsum(dtype=np.int32)

    table, arcs = np.zeros((firsts[-1], SLICE), np.int32), np.full((firsts[-1], SLICE), -1)
    slots = firsts[slices[targets]] + _ranks(targets, degrees), lanes[targets]
    table[slots], arcs[slots] = places[sources], np.arange(len(sources)).clip(max=n_arcs)
    return bounds.astype(np.int32), firsts, table, arcs, places[:n_states]


_small_layout = functools.lru_cache(maxsize=512)(_layout)  # Chunks' graphs differ only in size.


def _sweep(graph: StateGraph, forward_places: Array | None) -> tuple[SlicedGraph, Array]:
    """The sweep along the arcs of ``graph``, and each state's number in it."""
    outputs, log_start, log_end, *ends, log_weights, windows = graph
    lay_out = _layout if windows is None else _small_layout
    levels, firsts, sources, arcs, places = lay_out(
        len(outputs), *(np.asarray(x, np.int64).tobytes() for x in ends)
    )
    indices = np.zeros((2, levels[1] * SLICE), np.int32)
    limits = np.full((4, levels[1] * SLICE), -math.inf)
    indices[:, places] = outputs, places if forward_places is None else forward_places
    limits[:2, places] = log_start, log_end
    limits[2:, places] = [[-0.5], [math.inf]] if windows is None else windows.T - 0.5
    sliced = (x.reshape(len(x), -1, SLICE).swapaxes(0, 1).copy() for x in (indices, limits))
    weights = np.concatenate([log_weights, [0.0, -math.inf]])[arcs]
    return SlicedGraph(levels, firsts, sources, weights, *sliced), places


def prepare(graph: StateGraph) -> Prepared:
    forward, places = _sweep(graph, None)
    ends = {"log_start": graph.log_end, "log_end": graph.log_start}
    reverse = graph._replace(sources=graph.targets, targets=graph.sources, **ends)
    return forward, _sweep(reverse, places)[0]


class PackedGraphs(NamedTuple):
    """Prepared graphs on a device. Graph ``g`` has sweeps ``2 * g`` and ``2 * g + 1``.

    Attributes:
        offsets: ``(sweeps + 1, 4)``: where each starts in ``levels``, ``firsts``, the arcs and the
            states.
        max_states, max_nodes: In any one sweep, with the padding.
    """

    parts: SlicedGraph
    offsets: Tensor
    max_states: int
    max_nodes: int

    @classmethod
    def of(
        cls, graphs: Sequence[Prepared], device: torch.device, dtype: torch.dtype
    ) -> "PackedGraphs":
        def joined(arrays: Sequence[Array]) -> Tensor:
            tensor = torch.from_numpy(np.concatenate(arrays))
            return to_device(tensor.to(dtype) if tensor.is_floating_point() else tensor, device)

        sweeps = [sweep for graph in graphs for sweep in graph]
        sizes = np.array([[*map(len, (*x[:3], x.indices))] for x in sweeps])
        offsets = joined([0 * sizes[:1], sizes.cumsum(0)])
        most = SLICE * int(sizes[:, 3].max()), SLICE * (int(sizes[:, 1].max()) - 1)
        return cls(SlicedGraph(*map(joined, zip(*sweeps, strict=True))), offsets, *most)


class SweepInputs(NamedTuple):
    scores: Tensor  # (B, T, outputs), contiguous. The padding is never read.
    levels: Tensor  # (B, T): what is taken from each frame's scores, such as their largest
    lengths: Tensor  # (B,), checked
    graphs: Tensor  # (B,): each sequence's graph
    sweeps: PackedGraphs


torch.library.define(
    "hmmtorch::prepared_totals",
    "(Tensor scores, Tensor levels, Tensor lengths, Tensor graphs, Tensor[] parts, Tensor offsets,"
    " int max_states, int max_nodes, Tensor(a!) occupancy, float scale) -> Tensor",
)


@torch.library.register_fake("hmmtorch::prepared_totals")
def _shapes(scores: Tensor, *_: Any) -> Tensor:
    return scores.new_empty(len(scores), dtype=widest_dtype(scores.device))


def _totals(*arguments: Any) -> Tensor:
    scores, levels, lengths, graphs, parts, *rest, occupancy, scale = arguments
    inputs = SweepInputs(scores, levels, lengths, graphs, PackedGraphs(SlicedGraph(*parts), *rest))
    call("prepared", "sweep", inputs, result := _shapes(scores), occupancy, scale)
    return result


torch.library.impl("hmmtorch::prepared_totals", "default", _totals)


def totals(inputs: SweepInputs, occupancy: Tensor, scale: float) -> Tensor:
    """The float64 log sums ``(B,)`` over all paths, of the scores less their levels.

    Unless ``occupancy`` is empty, it is like the scores, and gains their posteriors times
    ``scale``. A sequence with no path adds nothing.
    """
    *own, (parts, *rest) = inputs
    return torch.ops.hmmtorch.prepared_totals(*own, list(parts), *rest, occupancy, scale)


class WithGradient(torch.autograd.Function):
    """``losses`` ``(B,)``, as a function of ``scores`` whose gradient is known."""

    @staticmethod
    def forward(ctx: Any, scores: Tensor, losses: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return losses.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> Any:
        return ctx.saved_tensors[0] * weights.to(ctx.saved_tensors[0])[:, None, None], None, None
