import itertools
import math

import pytest
import torch
from brute_force import dense, enumerate_paths, random_problem
from hypothesis import given, settings, strategies as st
from torch.testing import assert_close

from hmmtorch import functional as F
from hmmtorch.errors import InputError
from hmmtorch.kernels import scan, trellis
from hmmtorch.kernels.backends import use_backend

widths = pytest.mark.parametrize("width", [None, 3], ids=["dense", "banded"])
TOLERANCE = {torch.float32: 2e-4, torch.float64: 1e-10}


def close(actual, expected):
    tolerance = TOLERANCE[actual.dtype]
    assert_close(actual.double(), expected.double(), atol=tolerance, rtol=tolerance)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10_000),
    n_frames=st.integers(1, 5),
    n_states=st.integers(1, 4),
    width=st.sampled_from([None, None, 1, 2, 3, 6]),
    forbid=st.sampled_from([0.0, 0.3]),
    spread=st.sampled_from([1.0, 200.0]),
    dtype=st.sampled_from(list(TOLERANCE)),
)
def test_every_result_equals_enumeration(backend, seed, n_frames, n_states, **options):
    problem = random_problem(seed, (3, n_frames, n_states), **options)
    log_emissions, log_trans, log_start, log_end, lengths = problem
    scores, best = F.log_likelihood(*problem), F.viterbi(*problem)
    posteriors, pairs = F.posteriors(*problem), F.pair_posteriors(*problem)
    for b, length in enumerate(lengths.tolist()):
        expected = enumerate_paths(log_emissions[b, :length], dense(log_trans), log_start, log_end)
        close(scores[b], expected.log_likelihood)
        close(best.scores[b], expected.best_score)
        close(posteriors[b, :length], expected.posteriors)
        close(pairs[b, : length - 1], expected.pairs)
        assert best.paths[b].tolist() == expected.best_path + [-1] * (n_frames - length)
        assert not posteriors[b, length:].any()
        assert not pairs[b, length - 1 :].any()


@widths
@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("leading", [(), (3,), (12, 3), (12, 1)])
@pytest.mark.parametrize(("n_states", "spread"), [(5, 1.0), (8, 60.0), (19, 3.0), (33, 300.0)])
def test_numba_equals_the_reference(width, dtype, leading, n_states, spread):
    problem = random_problem(
        1,
        (12, 90, 3, n_states),
        width=width,
        leading=leading,
        forbid=0.05,
        spread=spread,
        dtype=dtype,
    )
    results = []
    for name in ["numba", "reference"]:
        with use_backend(name):
            results.append((*F.expectations(*problem)[:3], *F.viterbi(*problem)))
    for actual, expected in zip(*results, strict=True):
        close(actual.to(dtype), expected)


@widths
@pytest.mark.parametrize("leading", [(), (2,), (3, 2)])
@pytest.mark.parametrize("best", [False, True], ids=["forward", "viterbi"])
def test_gradcheck(backend, width, leading, best):
    log_emissions, log_trans, *ends, lengths = random_problem(
        2, (3, 4, 2, 3), width=width, leading=leading
    )

    def score(log_emissions, arcs, log_start, log_end):
        problem = log_emissions, F.Band(arcs) if width else arcs, log_start, log_end, lengths
        return F.viterbi(*problem).scores if best else F.log_likelihood(*problem)

    inputs = log_emissions, log_trans.log_trans if width else log_trans, *ends
    assert torch.autograd.gradcheck(score, [part.requires_grad_() for part in inputs])


@widths
def test_a_sequence_scores_the_same_alone_and_beside_nan_padding(backend, width):
    log_emissions, *graph, lengths = random_problem(3, (6, 20, 7), width=width, dtype=torch.float32)
    log_emissions[torch.arange(20) >= lengths[:, None]] = math.nan
    scores = F.log_likelihood(log_emissions, *graph, lengths)
    posteriors = F.posteriors(log_emissions, *graph, lengths)
    for b, length in enumerate(lengths.tolist()):
        alone = log_emissions[b : b + 1, :length]
        assert scores[b] == F.log_likelihood(alone, *graph)[0]
        assert_close(posteriors[b, :length], F.posteriors(alone, *graph)[0])


@widths
@pytest.mark.parametrize("best", [False, True], ids=["forward", "viterbi"])
def test_an_impossible_sequence_scores_minus_infinity_with_zero_gradient(backend, width, best):
    band = torch.zeros(4, 2, requires_grad=True)
    log_trans = F.Band(band) if width else F.Band(band).to_dense()
    log_emissions = torch.randn(2, 5, 4, requires_grad=True)
    log_start, log_end = torch.eye(4)[0].log(), torch.eye(4)[3].log()
    problem = log_emissions, log_trans, log_start, log_end, [5, 3]
    scores = F.viterbi(*problem).scores if best else F.log_likelihood(*problem)
    scores.sum().backward()
    assert scores[1] == -math.inf
    assert not log_emissions.grad[1].any()
    assert band.grad.sum().item() == pytest.approx(4)  # The first sequence's four steps.


@widths
@pytest.mark.parametrize("where", ["emission", "transition"])
def test_nan_spoils_its_own_graph_and_no_other(backend, width, where):
    problem = random_problem(4, (1, 6, 3, 5), width=width, leading=(3,))
    clean = F.log_likelihood(*problem)
    if where == "emission":
        problem[0][0, 2, 1, 4] = math.nan
    else:
        (problem[1].log_trans if width else problem[1])[1, 2, 1] = math.nan
    scores = F.log_likelihood(*problem)
    assert scores[0, 1].isnan()
    assert F.viterbi(*problem).scores[0, 1].isnan()
    assert F.posteriors(*problem)[0, :, 1].isnan().any()
    assert_close(scores[0, ::2], clean[0, ::2])


@widths
def test_float32_stays_accurate_over_a_million_frames(width):
    log_emissions, log_trans, log_start, *_ = random_problem(
        5, (1, 1_000_000, 4), width=width, dtype=torch.float32
    )
    log_emissions -= 60
    single = F.posteriors(log_emissions, log_trans, log_start)
    double = F.posteriors(log_emissions.double(), log_trans, log_start)
    assert (single.sum(-1) - 1).abs().max() < 1e-5
    assert (single - double).abs().max() < 1e-4


@widths
def test_best_path_expectations_count_the_viterbi_path(backend, width):
    problem = random_problem(6, (4, 9, 5), width=width)
    expected = torch.zeros(5, width or 5, dtype=torch.float64)
    for path, length in zip(F.viterbi(*problem).paths.tolist(), problem[-1], strict=True):
        for i, j in itertools.pairwise(path[:length]):
            expected[i, j - i if width else j] += 1
    assert_close(F.expectations(*problem, best_path=True).transitions, expected)


@widths
def test_operators_pass_opcheck(backend, width):
    log_emissions, log_trans, *ends, lengths = random_problem(
        7, (2, 4, 2, 3), width=width, leading=(1, 2)
    )
    arcs = log_trans.log_trans if width else log_trans
    floats = [part.clone().requires_grad_() for part in (log_emissions, arcs, *ends)]
    torch.library.opcheck(torch.ops.hmmtorch.forward.default, (*floats, lengths, bool(width), True))
    torch.library.opcheck(torch.ops.hmmtorch.viterbi.default, (*floats, lengths, bool(width)))
    scores, log_alpha = trellis.forward(log_emissions, arcs, *ends, lengths, bool(width), True)
    torch.library.opcheck(
        torch.ops.hmmtorch.backward.default,
        (log_emissions, arcs, *ends, lengths, bool(width), log_alpha, scores, True),
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_emissions": torch.zeros(5, 3)}, "log_emissions must be"),
        ({"log_emissions": torch.zeros(2, 0, 3)}, "no empty axis"),
        ({"log_trans": torch.zeros(3, 4)}, r"log_trans has shape \(3, 4\)"),
        ({"log_trans": torch.zeros(5, 3, 3)}, "log_trans has shape"),
        ({"log_start": [0.0, 0.0, 0.0]}, "log_start must be a tensor"),
        ({"log_end": torch.zeros(4)}, "log_end has shape"),
        ({"lengths": [5]}, "lengths must be 2 integers"),
        ({"lengths": [5, 6]}, r"lengths\[1\] is 6"),
        ({"lengths": [0, 5]}, r"lengths\[0\] is 0"),
    ],
)
def test_a_wrong_argument_is_named(change, message):
    arguments = {
        "log_emissions": torch.zeros(2, 5, 3),
        "log_trans": torch.zeros(3, 3),
        "log_start": torch.zeros(3),
    }
    with pytest.raises(InputError, match=message):
        F.log_likelihood(**arguments | change)


@widths
@pytest.mark.parametrize("n_frames", [1, 2, 33, 201])
@pytest.mark.parametrize(("leading", "forbid"), [((), 0.0), ((5, 2), 0.03)])
def test_the_scan_over_time_equals_the_plain_recursions(
    backend, monkeypatch, width, n_frames, leading, forbid
):
    problem = random_problem(8, (5, n_frames, 2, 4), width=width, leading=leading, forbid=forbid)
    problem[0][torch.arange(n_frames) >= problem[-1][:, None]] = math.nan
    problem[0][1, 0, 0] = -math.inf

    def results():
        return F.log_likelihood(*problem), *F.expectations(*problem), *F.viterbi(*problem)

    expected = results()
    monkeypatch.setattr(scan, "pays", lambda _: True)
    assert_close(results(), expected)


@widths
@pytest.mark.parametrize(
    "operation", [F.log_likelihood, F.viterbi, F.posteriors, F.pair_posteriors, F.expectations]
)
def test_torch_compile_finds_no_graph_break(width, operation):
    problem = random_problem(9, (3, 6, 4), width=width)
    problem[0].requires_grad_()
    torch.compiler.reset()
    actual = torch.compile(operation, fullgraph=True, backend="aot_eager")(*problem)
    expected = operation(*problem)
    assert_close(actual, expected)
    if operation is F.log_likelihood:
        assert_close(*(torch.autograd.grad(x.sum(), problem[0]) for x in (actual, expected)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("chain", ["forgetful", "two chains", "no path"])
def test_a_long_sequence_on_several_threads_gives_what_one_thread_does(monkeypatch, dtype, chain):
    moves, scores = torch.rand(5, 5, dtype=dtype), torch.randn(2, 30_000, 5, dtype=dtype)
    if chain == "two chains":  # It never forgets where it started.
        moves = torch.block_diag(moves[:2, :2], moves[:3, :3])
    scores[1, 20_000] = -math.inf if chain == "no path" else 0.0
    problem = scores, moves.log(), torch.randn(5, dtype=dtype), None, [30_000, 25_001]

    def results(threads):
        monkeypatch.setattr("hmmtorch.kernels.cpu.trellis.usable_threads", lambda: threads)
        return F.expectations(*problem)[:3], F.viterbi(*problem), F.filtered(*problem[:3])

    rounding = 1e-5 if dtype == torch.float32 else 1e-8
    assert_close(results(3), results(1), rtol=rounding, atol=rounding, equal_nan=True)
