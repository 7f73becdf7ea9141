"""Answers found by listing every path, for the recursions to be tested against."""

import itertools
import math
from typing import NamedTuple

import torch

from hmmtorch import functional as F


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
