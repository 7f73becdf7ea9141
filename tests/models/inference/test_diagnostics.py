import copy
import pickle

import numpy as np
import pytest
import torch
from brute_force import random_arc_problem, random_problem, random_segment_problem
from scipy import stats
from torch.testing import assert_close
from torch.utils._pytree import tree_flatten, tree_unflatten

import hmmtorch as ht
from hmmtorch import functional as F

STICKY = [[0.9, 0.1], [0.2, 0.8]]


@pytest.mark.parametrize(
    "problem",
    [
        random_problem(1, (2, 5, 3), forbid=0.1),
        random_problem(1, (2, 4, 2, 3), width=2, leading=(2,)),
        random_arc_problem(1, (2, 5, 3), 14, n_junctions=2, own=True),
        random_segment_problem(1, (2, 5, 3), 2),
    ],
    ids=["dense", "banded graphs", "arcs", "segments"],
)
def test_posteriors_pass_gradcheck(problem):
    leaves, spec = tree_flatten(problem)
    real = [i for i, x in enumerate(leaves) if torch.is_tensor(x) and x.is_floating_point()]

    def posteriors(*parts):
        given = dict(zip(real, parts, strict=True))
        return F.posteriors(*tree_unflatten([given.get(i, x) for i, x in enumerate(leaves)], spec))

    assert torch.autograd.gradcheck(posteriors, [leaves[i].clone().requires_grad_() for i in real])


def test_the_gradient_of_posteriors_compiles_and_transforms():
    scores, *graph = random_problem(1, (2, 5, 3))

    def loss(x):
        return F.posteriors(x, *graph)[..., 0].sum()

    x, compiled = (
        scores.clone().requires_grad_(),
        torch.compile(loss, fullgraph=True, backend="aot_eager"),
    )
    (expected,) = torch.autograd.grad(loss(x), x)
    assert_close(torch.func.grad(loss)(scores), expected)
    assert_close(torch.autograd.grad(compiled(x), x)[0], expected)


def test_posteriors_need_no_detaching(tmp_path):
    hmm = ht.HMM(ht.Poisson.from_parameters([[1.0], [4.0]]))
    first, _ = both = hmm.posteriors([[0, 5, 2], [1, 1, 3]])
    assert first.requires_grad
    assert torch.cat(both).mean(0).numpy().sum() == pytest.approx(1)
    assert np.array(both).shape == (2, 3, 2)
    torch.save(both, tmp_path / "saved")
    for again in (
        copy.deepcopy(both),
        pickle.loads(pickle.dumps(both)),
        torch.load(tmp_path / "saved"),
    ):
        assert again[0].equal(first)
    first *= 2
    assert float(first.sum()) == pytest.approx(6)


def test_with_known_states_standard_errors_are_the_textbooks():
    torch.manual_seed(0)
    parts = ht.GaussianMixture.from_parameters([[0.0], [2.0]], [[1.0], [3.0]])
    parts = [parts, ht.Poisson.from_parameters([[1.0], [4.0]])]
    hmm = ht.HMM(ht.Streams(parts, [[0], [1]]), transition_probs=STICKY)
    frames, states = hmm.sample(400)
    ht.fit(hmm, [frames], states=[states])
    errors, n = hmm.standard_errors([frames], states=[states]), states.bincount()
    variances, probs = parts[0].covariances.flatten(), hmm.transition_probs
    expected = {
        "emissions.parts.0.means": variances / n,
        "emissions.parts.0.covariances": 2 * variances.square() / n,
        "emissions.parts.1.rates": parts[1].rates.flatten() / n,
        "transition_probs": probs * (1 - probs) / states[:-1].bincount()[:, None],
    }
    for name, squares in expected.items():
        assert_close(errors[name].flatten(), squares.sqrt().flatten(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("kind", [ht.HMM, ht.SemiMarkovHMM, lambda x: ht.SecondOrderHMM(ht.HMM(x))])
def test_standard_errors_follow_from_the_numerical_hessian(kind):
    torch.manual_seed(0)
    hmm = kind(ht.GaussianMixture.from_parameters([[0.0], [2.5]], [[1.0], [1.0]]))
    sequences = ht.HMM(hmm.emissions, transition_probs=STICKY).sample([40] * 12).frames
    ht.fit(hmm, sequences, tol=1e-8)
    free = [x for x in hmm.parameters() if x.requires_grad]
    rows, values = [], torch.nn.utils.parameters_to_vector(free).detach()
    for step in (1e-5 * torch.eye(len(values))).double():
        for sign in (1, -1):
            torch.nn.utils.vector_to_parameters(values + sign * step, free)
            grads = torch.autograd.grad(hmm.log_prob(sequences).sum(), free)
            rows.append(torch.cat([x.flatten() for x in grads]))
    covariance = torch.linalg.pinv(
        (torch.stack(rows[1::2]) - torch.stack(rows[::2])) / 2e-5, rtol=1e-7
    )
    expected = covariance.diag()[:2].sqrt() * hmm.emissions.scale
    assert_close(
        hmm.standard_errors(sequences)["emissions.means"].flatten(), expected, rtol=1e-3, atol=0
    )


def test_standard_errors_warn_away_from_a_maximum():
    hmm = ht.HMM(ht.GaussianMixture.from_parameters([[0.0], [0.0]], [[1.0], [1.0]]))
    with pytest.warns(UserWarning, match="not at a maximum"):
        hmm.standard_errors([[-4.0] * 20 + [4.0] * 20])


EMISSIONS = {
    "gaussian": lambda: ht.GaussianMixture.from_parameters(
        [[[0.0], [1.0]], [[4.0], [9.0]]], [[[1.0], [0.1]], [[1.0], [2.0]]]
    ),
    "student": lambda: ht.StudentMixture.from_parameters([[0.0], [4.0]], [[1.0], [2.0]]),
    "poisson": lambda: ht.Poisson.from_parameters([[0.3], [6.0]]),
    "categorical": lambda: ht.Categorical.from_parameters([[0.8, 0.2, 0.0], [0.1, 0.3, 0.6]]),
    "bernoulli": lambda: ht.Bernoulli.from_parameters([0.1, 0.8]),
    "counts": lambda: ht.ZeroInflated(ht.NegativeBinomial.from_parameters([1.0, 9.0], [2.0, 3.0])),
    "movement": lambda: ht.Streams(
        [
            ht.ZeroInflated(ht.Gamma.from_parameters([0.3, 3.0], [1.0, 4.0])),
            ht.VonMises.from_parameters([3.0, 0.0], [0.8, 4.0]),
        ],
        [[1], [0]],
    ),
    "lagged": lambda: ht.Autoregressive.from_parameters(
        [0.0, 3.0], [[[0.9]], [[-0.5]]], [1.0, 2.0]
    ),
}


@pytest.mark.parametrize("name", EMISSIONS)
def test_the_true_models_residuals_are_white_and_normal_and_its_forecasts_match_samples(name):
    torch.manual_seed(0)
    hmm = ht.HMM(EMISSIONS[name](), transition_probs=STICKY)
    frames = hmm.sample(4000).frames
    (residuals,) = hmm.pseudo_residuals([frames])
    assert residuals.isnan().sum() == (name == "lagged")
    for column in residuals[1:].T.numpy():
        assert stats.kstest(column, "norm").pvalue > 0.001
        assert abs(np.corrcoef(column[1:], column[:-1])[0, 1]) < 0.06
    hmm.transition_probs = [[0.5, 0.5], [0.5, 0.5]]
    assert (
        abs(np.corrcoef(*hmm.pseudo_residuals([frames])[0][1:, -1].unfold(0, 3998, 1))[0, 1]) > 0.06
    )

    frames = hmm.sample(20_000).frames.double()
    found = hmm.forecast([frames[:9]], 30, quantiles=[0.2, 0.9])
    assert_close(found.means[0, -1, -1], frames[:, -1].mean(), rtol=0.05, atol=0.01)
    expected = frames.quantile(torch.tensor([0.2, 0.9]).double(), 0, interpolation="nearest")
    assert_close(found.quantiles[:, 0, -1], expected, rtol=0.1, atol=0.1)


def test_residuals_are_plotted_and_refused_where_they_have_no_meaning():
    residuals = [torch.tensor([1.0, -1.0] * 20 + [torch.nan])[:, None]] * 2
    *_, lags = ht.plots.pseudo_residuals(residuals)
    assert [x.get_height() for x in lags.patches[:2]] == pytest.approx([-39 / 40, 38 / 40])
    with pytest.raises(ht.InputError, match="no pseudo-residuals"):
        ht.HMM(ht.LaplaceMixture(2)).pseudo_residuals([[0.0]])


def test_posteriors_go_where_a_tensor_with_no_gradient_would():
    hmm = ht.HMM(ht.GaussianMixture(2))
    (q,), table = hmm.posteriors([torch.randn(3)]), torch.zeros(2, 3, 2)
    table[1][:] = q
    assert table.numpy()[1].tolist() == torch.nn.Parameter(q).tolist() == q.tolist()
    assert torch.stack([q], out=torch.empty(1, 3, 2))[0].equal(q)
    assert torch.autograd.grad(table[1, 0, 0], hmm.emissions.location)[0].any()
    for row in q:
        row /= row.max()
    assert q.amax(1).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "call",
    [
        lambda hmm: hmm.sort_states(None),
        lambda hmm: hmm.forecast([[1.0]], 1, quantiles="a"),
        lambda hmm: hmm.sample(2, inputs=1.0),
        lambda hmm: setattr(hmm, "transition_probs", {}),
        lambda hmm: ht.HMM(hmm.emissions, torch.eye(2).to_sparse()),
        lambda hmm: ht.HMM(ht.LaplaceMixture(2)).standard_errors([[1.0, 2.0]]),
    ],
)
def test_other_mistakes_are_input_errors(call):
    with pytest.raises(ht.InputError):
        call(ht.HMM(ht.GaussianMixture(2)))
