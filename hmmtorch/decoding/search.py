"""Running the beam search of ``kernels.beam`` over whole sequences, a block of frames at a time."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.decoding.lattices import Lattice
from hmmtorch.decoding.networks import Network
from hmmtorch.decoding.ngrams import Array
from hmmtorch.decoding.topology import LEAVE, NO_MOVE, move_index, move_table
from hmmtorch.devices import to_device, usable_threads
from hmmtorch.kernels import beam as kernels
from hmmtorch.kernels.backends import HostNeededError, backend_name
from hmmtorch.kernels.reference.beam import look_up

BLOCK_FRAMES = 512
_LINKS_PER_TOKEN = 32  # Room for links, between one pruning of the lattices and the next.
_BYTES, _BYTES_PER_TOKEN = 1 << 30, 1000  # Memory for concurrent searches and their scores.
_LONG = 6000  # Frames. A GPU gains only by running many searches, so a CPU takes a few long ones.


def matches(keys: Array, others: Array) -> tuple[Array, Array]:
    """Every pair of indices at which ``keys`` and ``others``, both from 0, are equal."""
    counts = np.bincount(others, minlength=int(keys.max(initial=0)) + 1).astype(np.int32)
    sizes, ends = counts[keys], counts.cumsum(dtype=np.int32)
    rows = np.repeat(np.arange(len(keys), dtype=np.int32), sizes)
    offsets = ends[keys] - sizes.cumsum(dtype=np.int32)
    places = np.arange(len(rows), dtype=np.int32) + offsets[rows]
    return rows, np.argsort(others, kind="stable").astype(np.int32)[places]


class SearchGraph(NamedTuple):
    """Networks as ``kernels.beam`` takes them, without the transition probabilities.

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
        direct = np.flatnonzero((sources | targets) >= 0)
        a, b = matches(~targets[into], ~sources[out])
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
        """A lexical tree's graph, given each arc's leaf (or -1) and each node's range of leaves."""
        graph, sources = cls._without_junctions(network, labels)
        arcs, ahead = graph.arcs, spans[graph.arcs[:, 0]]
        ahead[(ahead == spans[sources]).all(1)] = kernels.PLAIN
        arcs[:, 2:] = np.where(arcs[:, 2:] < 0, ahead, arcs[:, 2:])
        return graph

    @classmethod
    def traced(cls, networks: Sequence[Network]) -> "SearchGraph":
        """A graph for alignment, in which every arc except the self-loops is labelled."""
        parts, starts, n_nodes, n_junctions = [], [], 0, 0
        for states, log_start, log_end, *arcs, size, _ in networks:
            entered = np.flatnonzero(log_start > -math.inf)
            ends = [np.where(x < 0, x - n_junctions, x + n_nodes + 1) for x in arcs[:2]]
            from_start, no_moves = np.full(len(entered), n_nodes), np.full(len(entered), NO_MOVE)
            added = from_start, entered + n_nodes + 1, no_moves, log_start[entered]
            columns = map(np.append, [*ends, *arcs[2:]], added)
            parts.append([np.append(0, states), log_start, np.append(-math.inf, log_end), *columns])
            starts.append(n_nodes)
            n_nodes, n_junctions = n_nodes + len(states) + 1, n_junctions + size
        joined = Network._make([*map(np.concatenate, zip(*parts, strict=True)), n_junctions, []])
        highs = np.where(joined.sources == joined.targets, kernels.PLAIN[1], kernels.TRACED[1])
        graph, _ = cls._without_junctions(joined, highs)
        graph.arcs[:, 2] = kernels.TRACED[0]
        return graph._replace(starts=np.array(starts, np.int32))


class Pruning(NamedTuple):
    beam: float
    max_active: int
    lattice_beam: float = 0.0


BlockScores = Callable[[int, int, list[Array]], Tensor]
"""Gives ``(B, frames, S)`` for a range of frames, and each search's active nodes."""


Language = tuple[kernels.Histories, int]
"""A language model, and its first history."""


class Scores:
    """An acoustic model's scores for a batch, as the input of a search or a loss.

    Attributes:
        values: Every state's log score at every frame, ``(B, T, S)``.
        lengths: ``(B,)``, in frames of scores.
        log_transitions: Each state's log probabilities of staying and of leaving, ``(S, 2)``.
    """

    def __init__(self, values: Tensor, lengths: Tensor, log_transitions: Tensor) -> None:
        self.values, self.lengths, self.log_transitions = values, lengths, log_transitions

    def in_blocks(self, graph: SearchGraph | None) -> BlockScores:
        """``values`` on demand. With a ``graph``, the states out of its reach may be left unset."""
        return lambda first, stop, _: self.values[:, first:stop]

    def of(self, rows: list[int]) -> "Scores":
        return Scores(self.values[rows], self.lengths[rows], self.log_transitions)

    def at(self, rows: Tensor, times: Tensor, states: Tensor) -> Tensor:
        """The scores ``(N, T, K)`` of sequences ``rows`` ``(N,)``, at ``times`` ``(N, T)``, of
        ``states`` ``(N, K)`` or ``(1, K)``."""
        return self.values[rows[:, None, None], times[..., None], states[:, None]]


class Beam:
    """The state of a batch's :func:`beam_search`: the kernels' tokens, and the lattices so far."""

    def __init__(
        self,
        scores: Scores,
        graph: SearchGraph,
        pruning: Pruning,
        language: Language | None,
        device: torch.device,
    ) -> None:
        self.graph, self.has_words = graph, language is not None
        self.beam, size, self.lattice_beam = pruning
        self.device, self.lengths = device, scores.lengths.numpy(force=True)
        if language is None:
            one = torch.zeros(2, dtype=torch.int32, device=self.device)
            language = kernels.Histories(one, one, one.float(), one, one, one.float()), -1
        self.histories = kernels.Histories(*(x.to(device) for x in language[0]))
        self.moves = move_table(scores.log_transitions).float().numpy(force=True)
        log_weights = graph.log_weights + self.moves[graph.moves]
        self.arcs = kernels.BeamGraph(*map(self._send, (graph.firsts, graph.arcs, log_weights)))
        n = len(self.lengths)
        self.active = [np.array([x]) for x in np.broadcast_to(graph.starts, n)]
        size = size if self.has_words else min(size, len(graph.states))
        starts = self._send(np.concatenate(self.active))
        n_links = _LINKS_PER_TOKEN * min(size, 8192)
        self.search = kernels.BeamState.start(starts, language[1], pruning.beam, size, n_links)
        self.lattices = [Lattice(np.zeros((0, 4), np.int32), np.zeros(0, np.float32), 0.0)] * n
        self.totals = np.zeros(n)  # What has been subtracted from each search's scores.

    def _send(self, values: Array) -> Tensor:
        return to_device(torch.from_numpy(values), self.device)

    def _extend(self, row: int, links: Array, gaps: Array, live: Array) -> None:
        """Add links to a lattice, and prune it. ``live`` is renumbered in place."""
        from hmmtorch.kernels.cpu.lattices import prune

        old = self.lattices[row]
        links, gaps = np.concatenate([old.links, links]), np.concatenate([old.gaps, gaps])
        kept = prune(links, gaps, live, self.lattice_beam)
        self.lattices[row] = Lattice(links[:kept], gaps[:kept], old.score)

    def advance(self, score: BlockScores, first: int, n_frames: int) -> None:
        """Search through the block of ``n_frames`` that starts at ``first``."""
        search, stops = self.search, (self.lengths - first).clip(0, n_frames).astype(np.int32)
        wanted = [x if stop else x[:0] for x, stop in zip(self.active, stops, strict=True)]
        scores = score(first, first + int(stops.max()), wanted).float().to(self.device).contiguous()
        offsets, counts = scores.new_zeros(scores.shape[:2]), np.zeros((len(stops), 4), np.int32)
        inputs = kernels.BeamInputs(scores, self._send(stops), self.arcs, self.histories, self.beam)
        search.counts[:, 1] = 0
        while (counts[:, 1] < stops).any():
            kernels.advance(inputs, search, offsets)
            counts, tokens = (x.numpy(force=True).copy() for x in (search.counts, search.tokens))
            links, gaps = (x[:, : counts[:, 2].max()].numpy(force=True) for x in search[-2:])
            for row, (n_tokens, _, n_links, _) in enumerate(counts.tolist()):
                links[row, :n_links, 2] += first
                if n_links:
                    live = tokens[row, :n_tokens, 2].copy()
                    self._extend(row, links[row, :n_links], gaps[row, :n_links], live)
                    tokens[row, :n_tokens, 2] = live
                    counts[row, 2:] = 0, len(self.lattices[row].gaps)
                self.active[row] = tokens[row, :n_tokens, 0].copy()
            search.tokens.copy_(self._send(tokens))
            search.counts.copy_(self._send(counts))
        self.totals += offsets.numpy(force=True).sum(1, dtype=np.float64)

    def finish(self) -> list[Lattice | None]:
        """End every search's paths, and return their lattices."""
        sizes = [*map(len, self.active)]
        places = np.repeat(np.arange(len(sizes)), sizes), np.concatenate([*map(np.arange, sizes)])
        rows, slots = map(self._send, places)
        _, history, origins = self.search.tokens[rows, slots].T
        values = self.search.values[rows, slots, 0]
        if self.has_words and any(sizes):
            last = (self.histories.firsts[1] - 1).expand(len(history))
            values = values + look_up(self.histories, history, last, last)[0]
        parts = (np.split(x.numpy(force=True), np.cumsum(sizes)[:-1]) for x in (origins, values))
        return [*map(self._ended, range(len(sizes)), *parts)]

    def _ended(self, row: int, origins: Array, values: Array) -> Lattice | None:
        nodes = self.active[row]
        ends = self.graph.log_end[nodes] + self.moves[move_index(self.graph.states[nodes], LEAVE)]
        if self.has_words and not (ends > -math.inf).any():
            ends = np.zeros(len(nodes))
        if (ends := ends + values).max(initial=-math.inf) == -math.inf:
            return None
        winner = np.array([len(self.lattices[row].gaps) + ends.argmax()], np.int32)
        columns = np.broadcast_arrays(origins, -1, self.lengths[row], winner)
        gaps = (ends.max() - ends).astype(np.float32)
        self._extend(row, np.stack(columns, 1).astype(np.int32), gaps, winner)
        return self.lattices[row]._replace(score=float(self.totals[row] + ends.max()))


@torch.no_grad()
def beam_search(
    scores: Scores, graph: SearchGraph, pruning: Pruning, language: Language | None = None
) -> list[Lattice | None]:
    """Each sequence's lattice of arcs, or None if no path is left at the end. With ``language``, a
    path need not reach the end of a word, if none does."""
    lengths, device = scores.lengths.numpy(force=True), scores.lengths.device
    # In a shorter block, an alignment can reach fewer states, and a CPU scores only those.
    block = BLOCK_FRAMES if language or device.type != "cpu" else -(-BLOCK_FRAMES // 4)
    n_tokens = pruning.max_active if language else min(pruning.max_active, len(graph.states))
    size = _BYTES_PER_TOKEN * n_tokens + 4 * len(scores.log_transitions) * min(block, lengths.max())
    if (n := len(lengths)) > (most := max(1, _BYTES // size)):
        groups = np.array_split(np.arange(n), -(-n // most))
        starts = np.broadcast_to(graph.starts, n)
        parts = ((scores.of(x.tolist()), graph._replace(starts=starts[x])) for x in groups)
        return [x for part in parts for x in beam_search(*part, pruning, language)]

    def search(place: torch.device) -> list[Lattice | None]:
        beam = Beam(scores, graph, pruning, language, place)
        score = scores.in_blocks(None if language else graph)
        for first in range(0, int(lengths.max()), block):
            beam.advance(score, first, block)
        return beam.finish()

    has_kernel = backend_name(device, "beam") != "reference"
    if has_kernel and (n > usable_threads() or lengths.max() < _LONG):
        with contextlib.suppress(HostNeededError):
            return search(device)
    return search(torch.device("cpu"))
