import math

import pytest
import torch
from brute_force import enumerate_paths, random_arc_problem, random_problem
from hypothesis import given, settings, strategies as st
from torch.testing import assert_close

from hmmtorch import functional as F
from hmmtorch.errors import InputError
from hmmtorch.functional.graphs import lay_out_arcs


def as_matrix(graph, b, n_states, add):
    """Every way from a state to a state, directly or across a junction, added up."""
    rows = list(zip(*(x[b].tolist() for x in graph[:3]), strict=True))
    ways = [(i, j, w) for i, j, w in rows if max(i, j) < n_states]
    ways += [(i, k, v + w) for i, j, v in rows for m, k, w in rows if j == m >= n_states]
    matrix = torch.full((n_states, n_states), -math.inf, dtype=torch.float64)
    for i, j, w in ways:
        matrix[i, j] = add(matrix[i, j], torch.tensor(w, dtype=torch.float64))
    return matrix


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10_000),
    shape=st.tuples(st.just(3), st.integers(1, 5), st.integers(1, 3)),
    n_arcs=st.integers(1, 12),
    n_junctions=st.integers(0, 2),
)
def test_every_result_equals_enumeration(backend, seed, shape, n_arcs, n_junctions):
    problem = random_arc_problem(seed, shape, n_arcs, n_junctions=n_junctions, own=True)
    log_emissions, graph, *ends, lengths = problem
    scores, best = F.log_likelihood(*problem), F.viterbi(*problem)
    posteriors = F.posteriors(*problem)
    for b, length in enumerate(lengths.tolist()):
        total, top = (
            enumerate_paths(log_emissions[b, :length], as_matrix(graph, b, shape[2], add), *ends)
            for add in (torch.logaddexp, torch.maximum)
        )
        assert_close(scores[b], total.log_likelihood)
        assert_close(posteriors[b, :length], total.posteriors)
        assert_close(best.scores[b], top.best_score)
        assert best.paths[b].tolist() == top.best_path + [-1] * (shape[1] - length)
        assert not posteriors[b, length:].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("best_path", [False, True])
def test_a_matrix_as_a_list_of_arcs_gives_the_dense_results(backend, dtype, best_path):
    emissions, matrix, *rest = random_problem(1, (9, 120, 21), forbid=0.6, spread=9, dtype=dtype)
    sources, targets = matrix.isfinite().nonzero().T
    graph = F.Arcs(sources, targets, matrix[sources, targets])
    dense, sparse = (
        F.expectations(emissions, x, *rest, best_path=best_path) for x in (matrix, graph)
    )
    tolerance = 2e-4 if dtype == torch.float32 else 1e-9
    expected = *dense[:2], dense.transitions[sources, targets]
    assert_close(sparse[:3], expected, atol=tolerance, rtol=tolerance)


def test_a_path_that_scaled_probabilities_would_lose_is_exact(backend):
    """Two groups of states never meet. One falls far behind, and is the only one that may end."""
    sources, targets = torch.block_diag(torch.ones(6, 6), torch.ones(6, 6)).nonzero().T
    emissions, end = torch.zeros(1, 9, 12).double(), torch.tensor([-math.inf] * 6 + [0] * 6)
    emissions[..., 6:] = -100
    graph = F.Arcs(sources, targets, torch.zeros(72).double())
    found = F.log_likelihood(emissions, graph, torch.zeros(12), end)
    assert found.item() == pytest.approx(9 * (math.log(6) - 100), abs=1e-9)


@pytest.mark.parametrize("own", [False, True])
def test_gradients(backend, own):
    emissions, graph, *ends, lengths = random_arc_problem(2, (2, 4, 3), 20, n_junctions=2, own=own)

    def scores(emissions, weights, start, end):
        problem = emissions, graph._replace(log_weights=weights), start, end, lengths
        return F.log_likelihood(*problem), F.viterbi(*problem).scores

    inputs = emissions, graph.log_weights.clamp(min=-9), *ends
    assert torch.autograd.gradcheck(scores, [x.requires_grad_() for x in inputs])


def test_an_impossible_sequence_has_no_gradient_and_nan_spreads(backend):
    emissions, *rest = random_arc_problem(3, (3, 4, 3), 20, n_junctions=1)
    emissions[1, 0] = -math.inf
    scores = F.log_likelihood(emissions.requires_grad_(), *rest)
    (grad,) = torch.autograd.grad(scores.sum(), emissions)
    assert scores[1] == -math.inf
    assert grad[0].sum() == pytest.approx(4)
    assert not grad[1].any()
    emissions = emissions.detach()
    emissions[0, 1] = math.nan
    assert F.log_likelihood(emissions, *rest)[0].isnan()
    assert F.viterbi(emissions, *rest).scores[0].isnan()


@pytest.mark.parametrize(("source", "target"), [(-1, 0), (0, 4), (2, 3)])
def test_an_arc_must_touch_a_state(source, target):
    graph = F.Arcs(torch.tensor([source]), torch.tensor([target]), torch.zeros(1), 2)
    with pytest.raises(InputError, match=f"from {source} to {target}"):
        F.log_likelihood(torch.zeros(1, 3, 2), graph, torch.zeros(2))


def test_the_operator_is_well_registered():
    emissions, *rest = random_arc_problem(4, (2, 4, 3), 12, n_junctions=1)
    inputs = lay_out_arcs(emissions.requires_grad_(), *rest)
    torch.library.opcheck(torch.ops.hmmtorch.arc_forward.default, (*inputs, False, True))
