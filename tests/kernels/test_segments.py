import math

import pytest
import torch
from brute_force import dense, enumerate_segments, random_problem, random_segment_problem
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch import functional as F
from hmmtorch.functional.graphs import arcs_of
from hmmtorch.kernels import segments

pytestmark = pytest.mark.usefixtures("backend")
widths = pytest.mark.parametrize("width", [None, 2], ids=["dense", "banded"])


@widths
@pytest.mark.parametrize(("seed", "forbid", "longest"), [(0, 0, 3), (1, 0.25, 2), (2, 0.2, 7)])
def test_every_result_equals_enumeration(width, seed, forbid, longest):
    problem = random_segment_problem(seed, (4, 5, 3), longest, width=width, forbid=forbid)
    emissions, graph, start, end, lengths = problem
    scores, best = F.log_likelihood(*problem), F.viterbi(*problem)
    posteriors, pairs = F.posteriors(*problem), F.pair_posteriors(*problem)
    for b, n in enumerate(lengths):
        each, paths = enumerate_segments(emissions[b, :n], dense(graph[0]), start, end, *graph[1:])
        weights, visits = each.softmax(0).nan_to_num(), torch.eye(3).double()[paths]
        assert_close(scores[b], each.logsumexp(0))
        assert_close(best.scores[b], each.max())
        path = paths[each.argmax()].tolist() if each.max() > -math.inf else [-1] * n
        assert best.paths[b].tolist() == path + [-1] * (5 - n)
        assert_close(posteriors[b, :n], torch.einsum("p,pts->ts", weights, visits))
        expected = torch.einsum("p,pti,ptj->tij", weights, visits[:, :-1], visits[:, 1:])
        assert_close(pairs[b, : n - 1], expected)
        assert not posteriors[b, n:].any()


@widths
@pytest.mark.parametrize("best", [False, True])
def test_gradients_and_expected_counts(width, best):
    emissions, graph, start, end, lengths = random_segment_problem(
        3, (2, 6, 2, 3), 4, width=width, leading=(2,)
    )

    def arguments(emissions, arcs, durations, last, start, end):
        graph = F.SemiMarkov(F.Band(arcs) if width else arcs, durations, last)
        return emissions, graph, start, end, lengths

    def score(*parts):
        problem = arguments(*parts)
        return F.viterbi(*problem).scores if best else F.log_likelihood(*problem)

    parts = [x.requires_grad_() for x in (emissions, arcs_of(graph), *graph[1:], start, end)]
    assert torch.autograd.gradcheck(score, parts, fast_mode=True)
    expected = F.expectations(*arguments(*parts), best_path=best)
    counts = expected.occupancy, expected.transitions, *expected.durations
    assert_close(counts, torch.autograd.grad(score(*parts).sum(), parts[:4]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_geometric_durations_equal_the_plain_trellis(dtype):
    emissions, trans, start, end, lengths = random_problem(4, (5, 40, 11), dtype=dtype)
    stays = trans.diagonal()[:, None] * torch.arange(40)
    graph = F.SemiMarkov(trans.clone().fill_diagonal_(-math.inf), stays)
    for operation in (F.log_likelihood, F.viterbi, F.posteriors, F.pair_posteriors):
        assert_close(*(operation(emissions, arcs, start, end, lengths) for arcs in (graph, trans)))


def test_durations_may_depend_on_where_a_segment_ends():
    """Emissions moved into the segments' own scores must change nothing."""
    emissions, graph, start, _, _ = random_segment_problem(5, (1, 7, 1, 3), 3, leading=(1, 1))
    sums = (
        torch.nn.functional.pad(emissions, (0, 0, 0, 0, 2, 0)).unfold(1, 3, 1).flip(-1).cumsum(-1)
    )
    scored = (sums + graph.log_durations[:, None]).requires_grad_()
    rest = scored[:, -1], torch.tensor([7]), False, False

    def score(scored):
        return segments.forward(0 * emissions, graph.log_trans, start, scored, *rest)[0]

    assert_close(score(scored), F.log_likelihood(emissions, F.SemiMarkov(*graph[:2]), start))
    assert torch.autograd.gradcheck(
        lambda x: segments.forward(emissions, graph[0], start, x, x[:, -1], *rest[1:])[0], scored
    )


@widths
def test_padding_is_ignored_and_nan_is_not(width):
    emissions, *graph, _ = random_segment_problem(6, (2, 6, 3), 3, width=width)
    emissions[:, 4] = math.nan
    lengths = torch.tensor([4, 6])
    for scores in (
        F.log_likelihood(emissions, *graph, lengths),
        F.viterbi(emissions, *graph, lengths)[0],
    ):
        assert scores.isnan().tolist() == [False, True]
    assert_close(
        F.posteriors(emissions, *graph, lengths)[:1, :4], F.posteriors(emissions[:1, :4], *graph)
    )


def test_the_operators_pass_opcheck():
    emissions, graph, start, _, lengths = random_segment_problem(7, (2, 4, 1, 3), 2, leading=(1, 1))
    parts = emissions, graph.log_trans, start, graph.log_durations[:, None], graph.log_last
    inputs = *parts, lengths, False, False
    torch.library.opcheck(segments.backward, (*inputs, segments.forward(*inputs)[1]))
    torch.library.opcheck(
        torch.ops.hmmtorch.segment_forward.default,
        (*(x.requires_grad_() for x in parts), *inputs[5:]),
    )


def test_durations_of_the_wrong_shape_are_named():
    emissions, trans, start, *_ = random_problem(0, (1, 3, 2))
    with pytest.raises(ht.InputError, match=r"log_durations has shape \(3, 4\)"):
        F.log_likelihood(emissions, F.SemiMarkov(trans, torch.zeros(3, 4)), start)
