"""Running the beam search of ``kernels.beam`` over whole sequences, a block of frames at a time."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.decoding.lattices import Lattice
from hmmtorch.decoding.networks import Network
from hmmtorch.decoding.ngrams import Array
from hmmtorch.devices import to_device
from hmmtorch.kernels import beam as kernels
from hmmtorch.kernels.reference.beam import look_up

BLOCK_FRAMES = 512
_LINKS_PER_TOKEN = 32  # Room for links, between one pruning of the lattices and the next.


def matches(keys: Array, others: Array) -> tuple[Array, Array]:
    """Every pair of indices at which ``keys`` and ``others``, both from 0, are equal."""
    counts = np.bincount(others, minlength=int(keys.max(initial=0)) + 1).astype(np.int32)
    sizes, ends = counts[keys], counts.cumsum(dtype=np.int32)
    rows = np.repeat(np.arange(len(keys), dtype=np.int32), sizes)
    places = (
        np.arange(len(rows), dtype=np.int32) + (ends[keys] - sizes.cumsum(dtype=np.int32))[rows]
    )
    return rows, np.argsort(others, kind="stable").astype(np.int32)[places]


class SearchGraph(NamedTuple):
    """Networks as ``kernels.beam`` takes them, but for the transition probabilities.

    Attributes:
        moves: Each arc's index into the transition probabilities, as in ``Network``.
        starts: Each network's start node, which its own nodes follow.
    """

    firsts: Array
    arcs: Array
    log_weights: Array
    moves: Array
    states: Array
    log_end: Array
    starts: Array

    @classmethod
    def _without_junctions(cls, network: Network, labels: Array) -> tuple["SearchGraph", Array]:
        """Join the arcs into and out of each junction. Also returns each new arc's source."""
        sources, targets = network.sources, network.targets
        into, out = np.flatnonzero(targets < 0), np.flatnonzero(sources < 0)
        direct, (a, b) = (
            np.flatnonzero((sources | targets) >= 0),
            matches(~targets[into], ~sources[out]),
        )
        first, second = np.append(direct, into[a]), np.append(direct, out[b])
        order = np.argsort(sources[first], kind="stable")
        first, second = first[order], second[order]
        arcs = np.empty((len(first), 4), np.int32)
        arcs[:, 0], arcs[:, 1] = targets[second], network.states[targets[second]]
        arcs[:, 2] = arcs[:, 3] = labels[second]
        log_weights = network.log_weights[first] + network.log_weights[second] * (first != second)
        firsts = np.searchsorted(sources[first], np.arange(len(network.states) + 1))
        parts = firsts.astype(np.int32), arcs, log_weights.astype(np.float32), network.moves[first]
        return cls(*parts, network.states, network.log_end, np.zeros(1, np.int32)), sources[first]

    @classmethod
    def of_tree(cls, network: Network, labels: Array, spans: Array) -> "SearchGraph":
        """From a network that starts at node 0, each arc's leaf or -1, and each node's range."""
        graph, sources = cls._without_junctions(network, labels)
        arcs, ahead = graph.arcs, spans[graph.arcs[:, 0]]
        ahead[(ahead == spans[sources]).all(1)] = kernels.PLAIN
        arcs[:, 2:] = np.where(arcs[:, 2:] < 0, ahead, arcs[:, 2:])
        return graph

    @classmethod
    def traced(cls, networks: Sequence[Network]) -> "SearchGraph":
        """For finding paths of nodes: every arc but the self-loops is labelled."""
        parts, starts, n_nodes, n_junctions = [], [], 0, 0
        for states, log_start, log_end, *arcs, size, _ in networks:
            entered = np.flatnonzero(log_start > -math.inf)
            ends = [np.where(x < 0, x - n_junctions, x + n_nodes + 1) for x in arcs[:2]]
            added = (
                np.full(len(entered), n_nodes),
                entered + n_nodes + 1,
                0 * entered - 1,
                log_start[entered],
            )
            columns = map(np.append, [*ends, *arcs[2:]], added)
            parts.append([np.append(0, states), log_start, np.append(-math.inf, log_end), *columns])
            starts.append(n_nodes)
            n_nodes, n_junctions = n_nodes + len(states) + 1, n_junctions + size
        joined = Network._make([*map(np.concatenate, zip(*parts, strict=True)), n_junctions, []])
        graph, sources = cls._without_junctions(
            joined, np.full(len(joined.moves), kernels.TRACED[0])
        )
        graph.arcs[graph.arcs[:, 0] == sources, 2:] = kernels.PLAIN
        return graph._replace(starts=np.array(starts, np.int32))


class Pruning(NamedTuple):
    beam: float
    max_active: int
    lattice_beam: float = 0.0


def _no_histories(device: torch.device) -> kernels.Histories:
    one = torch.zeros(2, dtype=torch.int32, device=device)
    return kernels.Histories(one, one, one.float(), one, one, one.float())


def beam_search(
    score: Callable[[int, int, list[Array]], Tensor],
    lengths: Array,
    graph: SearchGraph,
    moves: Tensor,
    pruning: Pruning,
    language: tuple[kernels.Histories, int] | None = None,
) -> list[Lattice | None]:
    """Each sequence's lattice, or None if no path is left at the end.

    Args:
        score: Gives ``(B, frames, states)`` for a range of frames and each search's active nodes.
        moves: The flattened log transition probabilities, on the device to search on.
        language: A language model and its first history. With one, a path need not reach the end
            of a word, if none does.
    """
    from hmmtorch.kernels.cpu.lattices import prune

    device, n = moves.device, len(lengths)
    histories, history = language or (_no_histories(device), -1)
    log_moves = np.append(moves.float().numpy(force=True), np.float32(0))

    def send(values: Array) -> Tensor:
        return to_device(torch.from_numpy(values), device)

    arcs = kernels.Graph(*map(send, (*graph[:2], graph.log_weights + log_moves[graph.moves])))
    active = [np.array([x]) for x in np.broadcast_to(graph.starts, n)]
    size = pruning.max_active if language else min(pruning.max_active, len(graph.states))
    search = kernels.Search.start(
        send(np.concatenate(active)),
        history,
        pruning.beam,
        size,
        _LINKS_PER_TOKEN * min(size, 8192),
    )
    lattices = [Lattice(np.zeros((0, 4), np.int32), np.zeros(0, np.float32), 0.0)] * n

    def extend(row: int, links: Array, gaps: Array, live: Array) -> None:
        old = lattices[row]
        links, gaps = np.concatenate([old.links, links]), np.concatenate([old.gaps, gaps])
        kept = prune(links, gaps, live, pruning.lattice_beam)
        lattices[row] = Lattice(links[:kept], gaps[:kept], old.score)

    totals = np.zeros(n)
    # In a shorter block, an alignment can reach fewer states, and a CPU scores only those.
    block = BLOCK_FRAMES if language or device.type != "cpu" else -(-BLOCK_FRAMES // 4)
    for first in range(0, int(lengths.max()), block):
        stops = (lengths - first).clip(0, block).astype(np.int32)
        wanted = [
            nodes[: len(nodes) if stop else 0] for nodes, stop in zip(active, stops, strict=True)
        ]
        scores = score(first, first + int(stops.max()), wanted).float().contiguous()
        offsets, counts = scores.new_zeros(scores.shape[:2]), np.zeros((n, 4), np.int32)
        search.counts[:, 1] = 0
        while (counts[:, 1] < stops).any():
            kernels.advance(scores, send(stops), arcs, histories, pruning.beam, search, offsets)
            counts, tokens = (x.numpy(force=True).copy() for x in (search.counts, search.tokens))
            links, gaps = (x[:, : counts[:, 2].max()].numpy(force=True) for x in search[-2:])
            for row, (n_tokens, _, n_links, _) in enumerate(counts.tolist()):
                links[row, :n_links, 2] += first
                if n_links:
                    live = tokens[row, :n_tokens, 2].copy()
                    extend(row, links[row, :n_links], gaps[row, :n_links], live)
                    tokens[row, :n_tokens, 2], counts[row, 2:] = live, (0, len(lattices[row].gaps))
                active[row] = tokens[row, :n_tokens, 0].copy()
            search.tokens.copy_(send(tokens))
            search.counts.copy_(send(counts))
        totals += offsets.numpy(force=True).sum(1, dtype=np.float64)

    def finish(row: int) -> Lattice | None:
        nodes, size = active[row], len(active[row])
        (_, history, origins), values = search.tokens[row, :size].T, search.values[row, :size, 0]
        ends = graph.log_end[nodes] + log_moves[2 * graph.states[nodes] + 1]
        if language and size:
            ends = ends if (ends > -math.inf).any() else np.zeros(size)
            last = (histories.firsts[1] - 1).expand(size)
            values = values + look_up(histories, history, last, last)[0]
        if (ends := ends + values.numpy(force=True)).max(initial=-math.inf) == -math.inf:
            return None
        winner = np.array([len(lattices[row].gaps) + ends.argmax()], np.int32)
        links = np.stack(
            np.broadcast_arrays(origins.numpy(force=True), -1, lengths[row], winner), 1
        )
        extend(row, links.astype(np.int32), (ends.max() - ends).astype(np.float32), winner)
        return lattices[row]._replace(score=float(totals[row] + ends.max()))

    return [finish(row) for row in range(n)]
