import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from torch.testing import assert_close
from toy_models import FORMS, random_covariances, random_hmm

import hmmtorch as ht

forms = pytest.mark.parametrize("form", FORMS)


def as_matrices(covariances, form, shape):
    if form in ("diagonal", "spherical"):
        return covariances.expand(shape).diag_embed()
    if form == "state_tied":
        covariances = covariances[:, None]
    return covariances.expand(*shape, shape[-1])


@forms
def test_scores_equal_scipy(backend, form):
    means, weights = 50 + torch.randn(3, 2, 4), torch.rand(3, 2).softmax(1)
    covariances = random_covariances(form, 3, 2, 4)
    emission = ht.GaussianMixture.from_parameters(means, covariances, weights, covariance=form)
    frames = 50 + torch.randn(1, 7, 4).double()
    matrices = as_matrices(covariances, form, means.shape).double()
    densities = [
        [multivariate_normal(means[s, m], matrices[s, m]).logpdf(frames[0]) for m in range(2)]
        for s in range(3)
    ]
    expected = logsumexp(densities, axis=1, b=weights[..., None].numpy()).T
    np.testing.assert_allclose(emission(frames)[0].detach(), expected, atol=1e-6)
    assert_close(emission.means, means.double())


@forms
def test_samples_have_the_states_mean_and_covariance(form):
    covariances = random_covariances(form, 2, 1, 3)
    means = 10 * torch.randn(2, 1, 3)
    emission = ht.GaussianMixture.from_parameters(means, covariances, covariance=form)
    frames = emission.sample(torch.ones(40_000, dtype=torch.long)).float()
    assert_close(frames.mean(0), means[1, 0], atol=0.03, rtol=0)
    assert_close(frames.T.cov(), as_matrices(covariances, form, (2, 1, 3))[1, 0], atol=0.06, rtol=0)


@forms
def test_gradcheck_through_every_parameter(form):
    emission = random_hmm(form, spread=1.0).emissions
    names, values = zip(*emission.named_parameters(), strict=True)
    frames = torch.randn(2, 3, 2).double()

    def scores(*values):
        return torch.func.functional_call(emission, dict(zip(names, values, strict=True)), frames)

    assert torch.autograd.gradcheck(scores, values)


@pytest.mark.parametrize("form", [*FORMS, "categorical"])
def test_the_fast_own_model_methods_equal_the_general_ones(backend, form):
    hmms = [random_hmm(form) for _ in range(3)]
    emission = type(hmms[0].emissions).stack([hmm.emissions for hmm in hmms])
    frames = torch.stack(hmms[0].sample([9] * 4).frames)
    models, occupancy = torch.tensor([2, 0, 2, 1]), torch.rand(4, 9, 3).double()
    assert_close(
        emission.score_own(frames, models), ht.Emission.score_own(emission, frames, models)
    )
    assert_close(
        dict(emission.accumulate_own(frames, occupancy, models)),
        dict(ht.Emission.accumulate_own(emission, frames, occupancy, models)),
    )


@pytest.mark.parametrize("form", ["diagonal", "full"])
def test_nearest_statistics_are_those_of_k_means(form):
    emission = random_hmm(form, n_states=1, n_components=3).emissions
    frames = 3 * torch.randn(1, 200, 2).double()
    distances = torch.cdist(frames[0] / emission.scale, emission.means[0] / emission.scale)
    emission.update(emission.accumulate_nearest(frames, torch.ones(1, 200, 1).double(), None))
    for component in range(3):
        members = frames[0, distances.argmin(1) == component]
        assert_close(emission.means[0, component], members.mean(0))
        assert emission.weights[0, component].item() == pytest.approx(len(members) / 200)


@forms
def test_the_variance_floor_is_a_fraction_of_the_datas_variance(form):
    frames = 1000 * torch.tensor([[-1.0, -1.0], [1.0, 1.0]]).repeat_interleave(50, 0)
    hmm = ht.HMM(ht.GaussianMixture(2, 1, 2, covariance=form, variance_floor=0.01))
    ht.fit(hmm, [frames], max_iter=3)
    covariances = hmm.emissions.covariances.detach()
    variances = covariances if covariances.ndim == 3 else covariances.diagonal(dim1=-2, dim2=-1)
    assert_close(variances, torch.full_like(variances, 0.01 * 1000**2), rtol=1e-3, atol=0)


def test_growth_doubles_the_components_and_stops_at_the_number_asked_for():
    emission, generator = ht.GaussianMixture(2, 5, 3), torch.Generator().manual_seed(0)
    emission.reset(torch.randn(100, 3))
    counts = []
    while emission.grow(generator):
        counts.append((emission.weights > 0).sum(1).tolist())
    assert counts == [[2, 2], [4, 4], [5, 5]]
    centre = (emission.weights[..., None] * emission.means).sum(1)
    assert_close(centre, emission.center.expand(2, 3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(3), torch.ones(3)), "means must be"),
        ((torch.zeros(2, 3), torch.ones(2, 4)), "covariances must have shape"),
        ((torch.zeros(2, 3), -torch.ones(2, 3)), "positive definite"),
        (
            (torch.zeros(2, 2, 3), torch.ones(2, 2, 3), torch.ones(2, 2)),
            "Row 0 of weights sums to 2",
        ),
    ],
)
def test_wrong_parameters_are_named(arguments, message):
    with pytest.raises(ht.InputError, match=message):
        ht.GaussianMixture.from_parameters(*arguments)
