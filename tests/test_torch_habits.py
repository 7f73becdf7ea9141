"""What Python's and torch's users expect of any module."""

import copy
import subprocess
import sys

import pytest
import torch
from brute_force import random_arc_problem, random_problem, random_segment_problem
from checkpoints.make import answers, models, train
from torch.testing import assert_close
from toy_models import FORMS, draw, random_hmm, untrained

import hmmtorch as ht
from hmmtorch import functional as F


@pytest.mark.parametrize(
    ("theirs", "ours"), [("transmat_", "transition_probs"), ("covars_", "emissions.covariances")]
)
def test_hmmlearns_names_are_refused_and_ours_are_named(theirs, ours):
    hmm = untrained()
    with pytest.raises(AttributeError, match=ours):
        setattr(hmm, theirs, torch.eye(3))
    with pytest.raises(AttributeError, match=ours):
        getattr(hmm, theirs)


@pytest.mark.parametrize("form", [*FORMS, "categorical"])
def test_setting_every_value_makes_a_copy(form):
    probs = {"transition_probs": torch.randn(3, 3).softmax(1), "start_probs": [0.2, 0.8, 0.0]}
    source, hmm = random_hmm(form, **probs), untrained(form, topology="left_to_right")
    hmm.transition_probs, hmm.start_probs = source.transition_probs, probs["start_probs"]
    for name in ["probabilities"] if form == "categorical" else ["means", "covariances", "weights"]:
        setattr(hmm.emissions, name, torch.nn.Parameter(getattr(source.emissions, name)))
    sequences = draw(source, 3)
    assert hmm.initialized
    assert_close(hmm.log_prob(sequences), source.log_prob(sequences).float(), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("owner", "name", "value", "message"),
    [
        (untrained(), "transition_probs", torch.ones(3, 3), "Row 0 of transition_probs sums to 3"),
        (untrained(), "start_probs", [0.5, 0.5], r"shape \(3,\)"),
        (ht.SemiMarkovHMM(ht.Poisson(2)), "transition_probs", torch.eye(2), "diagonal"),
        (ht.GaussianMixture(2), "means", [[0.0], [torch.nan]], "NaN"),
        (ht.GaussianMixture(2), "covariances", [[1.0], [0.0]], "positive"),
        (ht.GaussianMixture(2, covariance="tied"), "covariances", [[[1.0]], [[2.0]]], "ties"),
        (ht.GaussianMixture(1, 2), "weights", [[0.5, 0.6]], "sums to"),
        (ht.Poisson(2), "rates", [1, -1], "non-negative"),
    ],
)
def test_a_bad_value_is_refused_and_changes_nothing(owner, name, value, message):
    before = copy.deepcopy(owner.state_dict())
    with pytest.raises(ht.InputError, match=message):
        setattr(owner, name, value)
    assert_close(owner.state_dict(), before)


FORKING = """
import multiprocessing, torch, hmmtorch as ht
torch.set_num_threads(2)
data, hmm = torch.randn(64, 500, 8), ht.HMM(ht.GaussianMixture(4, 2, 8))
ht.fit(hmm, data, max_iter=1)

def score(_):
    return hmm.log_prob(data).sum().item()

with multiprocessing.get_context("fork").Pool(1) as pool:
    (pooled,) = pool.map_async(score, [0]).get(60)
options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 60}
(loaded,) = torch.utils.data.DataLoader([0], collate_fn=score, **options)
torch.testing.assert_close([pooled, loaded], [score(0)] * 2, rtol=1e-5, atol=0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="fork is for Linux")
def test_forked_workers_score_after_a_fit():
    subprocess.run([sys.executable, "-c", FORKING], check=True, timeout=300)


@pytest.mark.parametrize("name", models())
def test_half_precision_scores_as_its_values_do_in_float32_and_trains(name):
    train(model := models()[name])
    tolerance = 0.02 if name == "neural" else 1e-4  # A network's own layers run in its dtype.
    for dtype in (torch.bfloat16, torch.float16):
        half = copy.deepcopy(model).to(dtype)
        for ours, usual in zip(answers(half), answers(copy.deepcopy(half).float()), strict=True):
            assert ours == (
                usual if isinstance(usual, str | None) else pytest.approx(usual, *[tolerance] * 2)
            )
    train(half := model.bfloat16())
    assert {x.dtype for x in half.parameters()} == {torch.bfloat16}
    assert all(x.isfinite().all() for x in half.parameters())


@pytest.mark.parametrize(
    "problem",
    [
        random_problem(1, (2, 5, 3)),
        random_problem(1, (2, 5, 3), width=2),
        random_arc_problem(1, (2, 5, 3), 12),
        random_segment_problem(1, (2, 5, 3), 2),
    ],
    ids=["dense", "banded", "arcs", "segments"],
)
@pytest.mark.parametrize("best", [False, True])
def test_func_grad_is_autograds(problem, best):
    def total(x):
        return (F.viterbi(x, *problem[1:])[0] if best else F.log_likelihood(x, *problem[1:])).sum()

    x = problem[0].clone().requires_grad_()
    assert_close(torch.func.grad(total)(problem[0]), torch.autograd.grad(total(x), x)[0])


def test_func_grad_goes_through_dtw_and_a_model():
    costs = torch.rand(2, 4, 3, 2, requires_grad=True)
    expected = torch.autograd.grad(F.dtw(costs).sum(), costs)[0]
    assert_close(torch.func.grad(lambda x: F.dtw(x).sum())(costs.detach()), expected)
    hmm, batch = random_hmm(topology="left_to_right"), (torch.randn(4, 6, 2), torch.full((4,), 6))
    values = dict(hmm.named_parameters())
    grads = torch.func.grad(lambda x: torch.func.functional_call(hmm, x, batch).sum())(values)
    assert_close([*grads.values()], torch.autograd.grad(hmm(*batch).sum(), [*values.values()]))
