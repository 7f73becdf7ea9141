"""A transcriber's pruned searches: decoding over a lexical tree, and forced alignment."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch
from hmmtorch.decoding import LanguageModel
from hmmtorch.decoding.lattices import Lattice
from hmmtorch.decoding.lexical_tree import Phones, leaf_histories, lexical_tree, sorted_leaves
from hmmtorch.decoding.networks import Network
from hmmtorch.decoding.ngrams import Array
from hmmtorch.decoding.search import Pruning, SearchGraph, beam_search
from hmmtorch.decoding.units import Units
from hmmtorch.devices import to_device
from hmmtorch.emissions import Emission
from hmmtorch.kernels.beam import Histories
from hmmtorch.models.alignment import Path

# A sequence whose alignment does not reach the end of its transcript tries the next.
_ALIGNMENT_PRUNING = Pruning(300.0, 500), Pruning(1500.0, 3000), Pruning(math.inf, 20_000)


def _scorer(
    emissions: Emission, frames: Tensor, graph: SearchGraph | None = None
) -> Callable[[int, int, list[Array]], Tensor]:
    """Scores blocks of ``frames``. With a ``graph``, just for the states that a block can reach."""
    from hmmtorch.kernels.cpu import reachable
    from hmmtorch.kernels.cpu.support import runtime, threads

    if (emissions.left_context, emissions.right_context) != (0, 0):
        whole = emissions(frames)
        return lambda first, stop, _: whole[:, first:stop]
    parts = emissions.diagonal_mixtures(frames) if graph and frames.is_cpu else None
    if graph is None or parts is None:
        return lambda first, stop, _: emissions(frames[:, first:stop])
    standardized, mixtures = parts[0], [runtime.array(x[0]) for x in parts[1:]]

    def score(first: int, stop: int, active: list[Array]) -> Tensor:
        block = runtime.array(standardized[:, first:stop])
        scores = np.empty((*block.shape[:2], emissions.n_states), np.float32)
        nodes = np.concatenate(active), np.cumsum([0, *map(len, active)])
        threads.run(reachable.scores, len(block), block, *mixtures, *graph[:2], *nodes, scores)
        return torch.from_numpy(scores)

    return score


@torch.no_grad()
def pruned_paths(
    emissions: Emission, moves: Tensor, batch: Batch, networks: Sequence[Network]
) -> list[tuple[Path | None, float]]:
    """Each sequence's best path through its own network, and its score. ``moves`` are the
    flattened log transition probabilities."""
    lengths, rows = batch.lengths.numpy(force=True), list(range(len(networks)))
    results: list[tuple[Path | None, float]] = [(None, -math.inf)] * len(rows)
    for pruning in _ALIGNMENT_PRUNING:
        graph = SearchGraph.traced([networks[row] for row in rows])
        score = _scorer(emissions, batch.frames[rows], graph)
        lattices = beam_search(score, lengths[rows], graph, moves, pruning)
        for row, start, lattice in zip(rows, graph.starts, lattices, strict=True):
            if lattice:
                arcs, frames = lattice.best_path()
                nodes, bounds = graph.arcs[arcs, 0] - start - 1, np.append(frames, lengths[row])
                results[row] = Path.of(networks[row], nodes, bounds), lattice.score
        if not (rows := [row for row in rows if results[row][0] is None]):
            break
    return results


class TreeDecoder:
    """Decodes over the lexical tree of ``pronunciations``. Lattice labels index ``words``."""

    def __init__(
        self,
        pronunciations: Mapping[str, Sequence[Phones]],
        units: Units,
        language_model: LanguageModel,
        weight: float,
        penalty: float,
        silence_prob: float,
        device: torch.device,
    ) -> None:
        leaves, self.words = sorted_leaves(pronunciations), language_model.words
        numbers = np.array([language_model.numbers[word] for _, word in leaves], np.int32)
        unigrams = language_model.trie.log_probs[numbers].tolist()
        self._graph = lexical_tree(leaves, unigrams, units, silence_prob, weight)
        histories = leaf_histories(language_model, leaves, weight, penalty)
        self._language = Histories(*(to_device(x, device) for x in histories)), len(self.words) + 1
        self._labels = numbers[self._graph.arcs[:, 2]]

    @torch.no_grad()
    def lattices(
        self, emissions: Emission, moves: Tensor, batch: Batch, pruning: Pruning
    ) -> list[Lattice | None]:
        score, lengths = _scorer(emissions, batch.frames), batch.lengths.numpy(force=True)
        found = beam_search(score, lengths, self._graph, moves, pruning, self._language)
        return [lattice and lattice.relabelled(self._labels) for lattice in found]
