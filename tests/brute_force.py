"""Answers found by listing every path, for the recursions to be tested against."""

import itertools
import math
from typing import NamedTuple

import torch

from hmmtorch import functional as F
from hmmtorch.emissions import TemplateStates


class Enumerated(NamedTuple):
    log_likelihood: torch.Tensor
    posteriors: torch.Tensor
    pairs: torch.Tensor
    best_score: torch.Tensor
    best_path: list


def enumerate_paths(log_emissions, log_trans, log_start, log_end):
    """One sequence, (T, S), through one dense graph."""
    n_frames, n_states = log_emissions.shape
    paths = torch.tensor(list(itertools.product(range(n_states), repeat=n_frames)))
    scores = (
        log_start[paths[:, 0]].double()
        + log_emissions[torch.arange(n_frames), paths].double().sum(1)
        + log_trans[paths[:, :-1], paths[:, 1:]].double().sum(1)
        + log_end[paths[:, -1]]
    )
    weights = scores.softmax(0).nan_to_num()
    visits = torch.nn.functional.one_hot(paths, n_states).double()
    possible = scores.max() > -math.inf
    return Enumerated(
        scores.logsumexp(0),
        torch.einsum("p,pts->ts", weights, visits),
        torch.einsum("p,pti,ptj->tij", weights, visits[:, :-1], visits[:, 1:]),
        scores.max(),
        paths[scores.argmax()].tolist() if possible else [-1] * n_frames,
    )


def dense(log_trans):
    """A band as a matrix, written out from its definition."""
    if not isinstance(log_trans, F.Band):
        return log_trans
    band = log_trans.log_trans
    n_states, width = band.shape[-2:]
    matrix = band.new_full((*band.shape[:-1], n_states), -math.inf)
    for i, k in itertools.product(range(n_states), range(width)):
        if i + k < n_states:
            matrix[..., i, i + k] = band[..., i, k]
    return matrix


def random_problem(
    seed, shape, *, width=None, leading=(), forbid=0.0, spread=1.0, dtype=torch.float64
):
    """Arguments for the functional operations. `forbid` is the share of -inf weights."""
    generator = torch.Generator().manual_seed(seed)

    def weights(*size):
        values = spread * torch.randn(size, generator=generator, dtype=dtype)
        return values.masked_fill(torch.rand(size, generator=generator) < forbid, -math.inf)

    n_states = shape[-1]
    arcs = weights(*leading, n_states, width or n_states)
    lengths = torch.randint(1, shape[1] + 1, shape[:1], generator=generator)
    lengths[0] = shape[1]
    return (
        weights(*shape),
        F.Band(arcs) if width else arcs,
        weights(*leading, n_states),
        weights(*leading, n_states),
        lengths,
    )


def random_segment_problem(seed, shape, longest, *, forbid=0.0, leading=(), **options):
    """`random_problem` with durations, and with other durations for the last segment."""
    emissions, arcs, *rest = random_problem(seed, shape, forbid=forbid, leading=leading, **options)
    size = (2, *leading, shape[-1], longest)
    durations = random_problem(seed + 1, (1, 1, math.prod(size)), forbid=forbid)[0].view(size)
    return emissions, F.SemiMarkov(arcs, *durations.to(emissions.dtype)), *rest


def enumerate_segments(log_emissions, log_trans, log_start, log_end, log_durations, log_last):
    """The score of every segmentation of one sequence, and each one's state at every frame."""
    n_frames, n_states = log_emissions.shape

    def extend(t, previous):
        for state, d in itertools.product(range(n_states), range(1, log_durations.shape[1] + 1)):
            way_in = log_start[state] if previous is None else log_trans[previous, state]
            score = way_in + log_emissions[t : t + d, state].sum()
            if t + d == n_frames:
                yield score + log_last[state, d - 1] + log_end[state], [state] * d
            elif t + d < n_frames:
                for rest, path in extend(t + d, state):
                    yield score + log_durations[state, d - 1] + rest, [state] * d + path

    scores, paths = zip(*extend(0, None), strict=True)
    return torch.stack(scores), torch.tensor(paths)


def enumerate_warps(costs, steps):
    """The total of every warp through (T, U) costs."""
    twice = 1 + (steps == "symmetric")
    moves = [[(1, 1, twice)], [(1, 0, 1)], [(0, 1, 1)]]
    if steps == "limited":
        moves = [[(1, 1, 1)], [(1, 1, 1), (2, 1, 1)], [(1, 2, 1)]]

    def extend(t, u):
        if (t + 1, u + 1) == costs.shape:
            yield 0.0
        for cells in moves:
            dt, du, _ = cells[-1]
            if t + dt < costs.shape[0] and u + du < costs.shape[1]:
                cost = sum(weight * costs[t + i, u + j] for i, j, weight in cells)
                yield from (cost + rest for rest in extend(t + dt, u + du))

    return [twice * costs[0, 0] + total for total in extend(0, 0)]


def random_arc_problem(seed, shape, n_arcs, *, n_junctions=0, own=False, dtype=torch.float64):
    """A sparse graph, with repeated and forbidden arcs. With `own`, each sequence has another."""
    generator = torch.Generator().manual_seed(seed)
    (n_batch, n_frames, n_states), size = shape, (shape[0], n_arcs) if own else (n_arcs,)
    sources, targets = torch.randint(n_states + n_junctions, (2, *size), generator=generator)
    targets = targets.where(sources < n_states, targets % n_states)
    log_emissions, log_weights, log_start, log_end = (
        (3 * torch.randn(x, generator=generator)).to(dtype) for x in (shape, size, *[n_states] * 2)
    )
    log_weights[torch.rand(size, generator=generator) < 0.15] = -math.inf
    lengths = torch.randint(1, n_frames + 1, (n_batch,), generator=generator)
    lengths[0] = n_frames
    graph = F.Arcs(sources, targets, log_weights, n_junctions)
    return log_emissions, graph, log_start, log_end, lengths


def random_templates(seed, sizes, *, covariance="full", dtype=torch.float64):
    """Template states of two features, with random covariances, durations and correlation."""
    generator = torch.Generator().manual_seed(seed)
    templates = [torch.randn(size, 2, generator=generator, dtype=dtype) for size in sizes]
    states = TemplateStates.from_templates(templates, covariance=covariance, max_duration=4)
    for tensor in (states.whitening, states.log_durations, states.center, states.predictor):
        tensor.data.normal_(0, 0.4, generator=generator)
    states.scale.uniform_(0.5, 2, generator=generator)
    return states


def random_chain(seed, n_states, n_junctions, n_arcs):
    """The arcs, weights and ends of a graph of template states."""
    generator = torch.Generator().manual_seed(seed)
    arcs = [
        torch.randint(n, (n_arcs,), generator=generator)
        for n in (n_junctions, n_junctions, n_states)
    ]
    return (
        torch.stack(arcs, 1),
        torch.randn(n_arcs, generator=generator).double(),
        [0, n_junctions - 1],
    )
