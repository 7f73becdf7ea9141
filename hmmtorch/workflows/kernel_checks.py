"""Random problems that together exercise every kernel.

Each check takes a device and a size, and returns a function that solves its problem on the device.
Values are drawn on the CPU, so that one seed gives every device the same problem.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.decoding import LanguageModel, Lexicon
from hmmtorch.decoding.lexical_tree import leaf_histories, lexical_tree
from hmmtorch.decoding.units import Units
from hmmtorch.emissions import GaussianMixture
from hmmtorch.functional.graphs import LogTrans
from hmmtorch.kernels import beam, chaining, mixture
from hmmtorch.kernels.inputs import MixtureInputs
from hmmtorch.models import HMM
from hmmtorch.training import MMILoss

Solve = Callable[[], Sequence[Tensor]]

_LONG = 4  # The long sequence has _LONG * size**2 frames: at full size, enough for a GPU's scan.


def _random_leaf(device: torch.device, *shape: int) -> Tensor:
    return torch.randn(shape).to(device).requires_grad_()


def _lengths(device: torch.device, size: int) -> Tensor:
    """Random lengths of ``size`` sequences that are padded to ``2 * size`` frames."""
    return torch.randint(size + 1, 2 * size + 1, (size,)).to(device)


def _with_gradients(results: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
    return [*results, *torch.autograd.grad(results[0].sum(), inputs)]


def _mixtures(device: torch.device, size: int, *, moments: bool) -> Solve:
    frames, means = torch.randn(size, 2 * size, 13), torch.randn(1, size, 2, 13)
    parts = [frames, means, 0.5 + torch.rand_like(means), torch.randn(1, size, 2)]
    *inputs, occupancy = (x.to(device) for x in [*parts, torch.rand(size, 2 * size, size)])
    problem = MixtureInputs(*inputs)
    return lambda: mixture.moments(*problem, occupancy) if moments else [mixture.scores(*problem)]


def _paths(device: torch.device, size: int, *, kind: str, best: bool = False) -> Solve:
    n_states, lengths = 1 + size, _lengths(device, size)
    shape = (1, _LONG * size**2) if kind == "long" else (size, 2 * size)
    weights = _random_leaf(device, n_states, 3 if kind in ("banded", "arcs") else n_states)
    inputs = [_random_leaf(device, *shape, n_states), weights, _random_leaf(device, n_states)]
    graph: LogTrans = F.Band(weights) if kind == "banded" else weights
    if kind == "arcs":  # Each state leads to itself and the junction, which leads to each.
        states, junction = torch.arange(n_states), torch.full((n_states,), n_states)
        ends = torch.stack([states, states, junction, states], 1).to(device)
        graph = F.Arcs(ends[:, :3].flatten(), ends[:, 1:].flatten(), weights.flatten(), 1)
    elif kind == "segments":
        inputs.append(_random_leaf(device, n_states, 4))
        graph = F.SemiMarkov(weights, inputs[-1])
    problem = inputs[0], graph, inputs[2], None, None if kind == "long" else lengths
    if best:
        return lambda: F.viterbi(*problem)
    return lambda: _with_gradients([F.log_likelihood(*problem)], inputs)


def _warps(device: torch.device, size: int) -> Solve:
    costs, lengths = _random_leaf(device, size, 2 * size, 4, 2 * size), _lengths(device, size)
    return lambda: _with_gradients([F.dtw(costs, lengths)], [costs])


def _chains(device: torch.device, size: int) -> Solve:
    n_frames, longest, n_arcs = 2 * size, 4, 4 * size
    templates = torch.randint(size, (size, 3)), torch.randint(1, 4, (size,))
    arcs = torch.randint(size, (3, n_arcs))
    arcs[1] = arcs[1].sort().values
    parts = *templates, torch.randn(size, longest), *arcs, torch.randn(n_arcs).double()
    chain = chaining.Chain(*(part.to(device) for part in parts))
    densities = torch.randn(size, n_frames + longest + chaining.PADDING).to(device)

    def solve() -> list[Tensor]:
        arrivals = chain.log_weights.new_full((n_frames + longest, size), -math.inf)
        arrivals[0] = 0.0
        choices = torch.zeros_like(arrivals, dtype=torch.int64)
        chaining.extend(densities, chain, math.inf, arrivals, choices)
        return [arrivals, choices]

    return solve


def _beams(device: torch.device, size: int) -> Solve:
    """Trigrams over eight words that share their phones, in a beam that is soon full."""
    leaves = [(tuple(f"{i:03b}"), str(i)) for i in range(8)]
    language = LanguageModel.estimate([f"{i} {3 * i % 8} {i // 2}" for i in range(8)], order=3)
    histories = beam.Histories(*(x.to(device) for x in leaf_histories(language, leaves, 1.0, 0.0)))
    tree = lexical_tree(leaves, [-2.0] * 8, Units(["0", "1"], 2, "none"), 0.5, 1.0)
    graph = beam.BeamGraph(*(torch.from_numpy(x).to(device) for x in tree[:3]))
    scores = torch.randn(size, 2 * size, 6).float().to(device)
    lengths = _lengths(device, size).int()

    def solve() -> list[Tensor]:
        search = beam.BeamState.start(torch.zeros_like(lengths), 9, 8.0, size, 8 * size**2)
        offsets = scores.new_zeros(scores.shape[:2])
        beam.advance(beam.BeamInputs(scores, lengths, graph, histories, 8.0), search, offsets)
        return [offsets, search.counts, search.widths]

    return solve


def _mmi_loss(device: torch.device, size: int) -> Solve:
    words = [str(i) for i in range(2 + size)]
    texts = [f"{word} {words[-i]}" for i, word in enumerate(words)]
    criterion = MMILoss(Lexicon.of_whole_words(words), 20 * texts, leak=0.1)
    scores = _random_leaf(device, size, 2 * size, criterion.n_outputs)
    lengths = _lengths(device, size)
    return lambda: _with_gradients([criterion(scores, lengths, texts[:size])], [scores])


def _model(device: torch.device, size: int) -> Solve:
    hmm = HMM(GaussianMixture(5, 2, 3), "left_to_right").to(device)
    sequences = hmm.prepare(torch.randn(size, 2 * size, 3))
    return lambda: _with_gradients([hmm.log_prob(sequences)], list(hmm.parameters()))


CHECKS: dict[str, Callable[[torch.device, int], Solve]] = {
    "mixture scores": partial(_mixtures, moments=False),
    "mixture moments": partial(_mixtures, moments=True),
    "banded kernels": partial(_paths, kind="banded"),
    "banded Viterbi": partial(_paths, kind="banded", best=True),
    "dense kernels": partial(_paths, kind="dense"),
    "dense Viterbi": partial(_paths, kind="dense", best=True),
    "long sequence": partial(_paths, kind="long"),
    "arc kernels": partial(_paths, kind="arcs"),
    "arc Viterbi": partial(_paths, kind="arcs", best=True),
    "semi-Markov": partial(_paths, kind="segments"),
    "time warping": _warps,
    "chaining": _chains,
    "beam search": _beams,
    "MMI loss": _mmi_loss,
    "whole model": _model,
}
