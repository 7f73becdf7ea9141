"""From an acoustic model's scores to paths: the exact search, and the beam search."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch

from hmmtorch import functional as F
from hmmtorch.batching.batches import Words
from hmmtorch.decoding.compiler import Weights, WordGraphs
from hmmtorch.decoding.lattices import Entry, Lattice, Posteriors
from hmmtorch.decoding.networks import Network, Networks
from hmmtorch.decoding.search import Pruning, Scores, SearchGraph, beam_search
from hmmtorch.functional.blocks import viterbi_in_blocks
from hmmtorch.models.alignment import Path
from hmmtorch.models.continuous.losses import transcript_posteriors, word_graph_totals

BLOCK_CELLS = 1 << 24  # A trellis larger than this is searched a block of frames at a time.
_BEAM_FRAME_COST = 128  # In scores, for sizing batches. Only a block's scores are kept.
# A sequence whose alignment does not reach the end of its transcript tries the next beam.
ALIGNMENT_PRUNING = Pruning(300.0, 500), Pruning(1500.0, 3000), Pruning(math.inf, 20_000)


class Hypothesis(NamedTuple):
    """A sequence's best path, or None, its log score, and any lattice that it came from."""

    path: Path | None
    score: float
    lattice: Lattice | None = None


class Confidence(NamedTuple):
    """The posterior of a hypothesis's whole transcript and, from a lattice, of each word."""

    transcript: float | None
    words: list[float] | None = None


class Search(Protocol):
    def decode(self, scores: Scores) -> list[Hypothesis]:
        """Each sequence's best path through any sentence."""

    def confidences(
        self, scores: Scores, found: Sequence[Hypothesis], scale: float
    ) -> list[Confidence]:
        """The posteriors of what :meth:`decode` has ``found``, under the acoustic ``scale``."""

    def frame_cost(self, n_states: int) -> int:
        """About how many scores a frame takes, for sizing batches."""


def exact_paths(scores: Scores, networks: Sequence[Network]) -> list[Hypothesis]:
    """Each sequence's best path through its own network, or through the only one."""
    values, rest = scores.values, (scores.log_transitions, scores.lengths)
    padded = Networks.of(networks, values.device)
    block = max(2, BLOCK_CELLS // padded.states.shape[1])
    if len(values) > 1 or values.shape[1] <= block:
        best = F.viterbi(*padded.trellis(values, *rest))
    else:
        graph = padded.trellis(values[:, :1], *rest)

        def block_scores(first: int, stop: int) -> torch.Tensor:
            return values[:, first:stop, padded.states[0]]

        best = viterbi_in_blocks(block_scores, graph, int(scores.lengths), block)
    paths = map(Path.of_frames, itertools.cycle(networks), best.paths.numpy(force=True))
    return list(map(Hypothesis, paths, best.scores.tolist()))


def pruned_paths(
    scores: Scores, networks: Sequence[Network], beams: Sequence[Pruning] = ALIGNMENT_PRUNING
) -> list[Hypothesis]:
    """Each sequence's best path through its own network, within a beam."""
    lengths, rows = scores.lengths.tolist(), list(range(len(networks)))
    results = [Hypothesis(None, -math.inf)] * len(rows)
    for pruning in beams:
        graph = SearchGraph.traced([networks[row] for row in rows])
        remaining = scores if len(rows) == len(results) else scores.of(rows)
        lattices = beam_search(remaining, graph, pruning)
        for row, start, lattice in zip(rows, graph.starts, lattices, strict=True):
            if lattice:
                arcs, frames = lattice.best_path()
                nodes, bounds = graph.arcs[arcs, 0] - start - 1, np.append(frames, lengths[row])
                results[row] = Hypothesis(Path.of(networks[row], nodes, bounds), lattice.score)
        if not (rows := [row for row in rows if results[row].path is None]):
            break
    return results


class ExactSearch(NamedTuple):
    """Viterbi over the whole graph of a bigram model."""

    graphs: WordGraphs
    weights: Weights

    def decode(self, scores: Scores) -> list[Hypothesis]:
        return exact_paths(scores, [self.graphs.network(self.weights, summed=False)])

    def confidences(
        self, scores: Scores, found: Sequence[Hypothesis], scale: float
    ) -> list[Confidence]:
        # Confidences need the whole trellis, and those of a long recording would be 0 anyway.
        n_nodes = len(self.graphs.network(self.weights, summed=False).states)
        if scores.values.shape[1] * n_nodes > 4 * BLOCK_CELLS:
            return [Confidence(None)] * len(found)
        said = [x.path.words() if x.path else () for x in found]
        totals = word_graph_totals(scores, said, self.graphs, self.weights, scale)
        return list(map(Confidence, transcript_posteriors(totals)[:, 0].exp().tolist()))

    def frame_cost(self, n_states: int) -> int:
        # A decoding graph has far more states than the emissions. A trellis that outgrows the
        # allocator's heap takes a third longer, in page faults.
        return max(n_states, 2 * self.graphs.n_states // 3)


class BeamSearch(NamedTuple):
    """A pruned search over the lexical tree, under n-grams of any order."""

    graphs: WordGraphs
    weights: Weights
    pruning: Pruning

    def lattices(self, scores: Scores) -> list[Lattice | None]:
        return self.graphs.tree(self.weights, scores.lengths.device).lattices(scores, self.pruning)

    def words(self, labels: Sequence[int]) -> Words:
        return tuple(map(self.graphs.language_model.words.__getitem__, labels))

    def n_best(self, lattice: Lattice, n: int, scale: float) -> list[Entry]:
        """The ``n`` best sentences of ``lattice``, with posteriors under the acoustic ``scale``."""
        posteriors, (weight, penalty) = Posteriors(lattice, scale), self.weights

        def entry(labels: list[int], score: float, language: float) -> Entry:
            scores = score, score - weight * language + penalty * len(labels), language
            return Entry(" ".join(self.words(labels)), *scores, posteriors.of_path(labels))

        return [entry(*path) for path in itertools.islice(lattice.paths(), n)]

    @torch.no_grad()
    def decode(self, scores: Scores) -> list[Hypothesis]:
        """A lattice has only the start of each word's last phone, so its best words are aligned."""
        lattices = self.lattices(scores)
        said = [self.words(x.best_path()[0].tolist()) if x else () for x in lattices]
        timed = pruned_paths(scores, self.graphs.compiler.networks(said, self.weights.lm_weight))
        return [
            Hypothesis(path, x.score, x) if x and path else Hypothesis(None, -math.inf)
            for (path, *_), x in zip(timed, lattices, strict=True)
        ]

    def confidences(
        self, scores: Scores, found: Sequence[Hypothesis], scale: float
    ) -> list[Confidence]:
        def confidence(path: Path, lattice: Lattice) -> Confidence:
            posteriors, (labels, frames) = Posteriors(lattice, scale), lattice.best_path()
            words = [
                posteriors.of_label(label, min(span.start, frame), max(span.end, frame + 1))
                for span, label, frame in zip(path.alignment().words, labels, frames, strict=True)
            ]
            return Confidence(posteriors.of_path(labels.tolist()), words)

        return [confidence(x, y) if x and y else Confidence(None) for x, _, y in found]

    def frame_cost(self, n_states: int) -> int:
        return max(_BEAM_FRAME_COST, n_states // 16)
