"""Regressions and input-driven transitions, against statsmodels."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds, inf, ogap
from torch.testing import assert_close

import hmmtorch as ht

RATES = np.array(fedfunds)


def total(hmm, sequences, **given):
    return hmm.log_prob(sequences, **given).sum().item()


def test_the_fedfunds_autoregression():
    theirs = sm.tsa.MarkovRegression(RATES[1:], k_regimes=2, exog=RATES[:-1]).fit()
    hmm = ht.HMM(ht.Autoregressive(n_states=2, n_features=1, order=1, covariance="tied"))
    ht.fit(hmm, [RATES])
    assert theirs.llf <= total(hmm, [RATES]) < theirs.llf + 2
    hmm.sort_states(by="intercepts")
    order, errors = np.argsort(theirs.params[2:4]), hmm.standard_errors([RATES])
    for name, first in {"intercepts": 2, "coefficients": 4}.items():
        ours = getattr(hmm.emissions, name).flatten().tolist()
        assert ours == pytest.approx(theirs.params[first + order], abs=0.02)
        ours = errors[f"emissions.{name}"].flatten().tolist()
        assert ours == pytest.approx(theirs.bse[first + order], rel=0.05)
    assert errors["emissions.covariances"][0].item() == pytest.approx(theirs.bse[-1], rel=0.05)
    assert hmm.n_parameters == len(theirs.params) + 1  # It has no start probability.


def test_a_switching_taylor_rule():
    inputs = np.stack([RATES[3:-1], ogap[4:], inf[4:]], 1)
    theirs = sm.tsa.MarkovRegression(RATES[4:], k_regimes=2, exog=inputs).fit()
    hmm = ht.HMM(ht.Regression(2, 1, 3, covariance="tied"))
    ht.fit(hmm, [RATES[4:]], inputs=[inputs])
    assert total(hmm, [RATES[4:]], inputs=[inputs]) >= theirs.llf


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (2000, 0.01)])
def test_time_varying_transitions(offset, unit):
    torch.manual_seed(0)
    emissions = ht.GaussianMixture.from_parameters([[0.0], [2.0]], [[0.5], [1.0]])
    truth = ht.HMM(emissions, transition_inputs=1, transition_probs=[[0.9, 0.1], [0.2, 0.8]])
    truth.transition_coefficients = [[0.0, 1.5], [-1.0, 0.0]]
    inputs = torch.randn(1500, 1).double()
    frames = truth.sample(1500, inputs=inputs).frames.numpy()
    options = {"exog_tvtp": sm.add_constant(inputs.numpy()), "switching_variance": True}
    theirs = sm.tsa.MarkovRegression(frames, k_regimes=2, **options).fit()
    hmm, given = ht.HMM(ht.GaussianMixture(2), transition_inputs=1), [offset + unit * inputs]
    ht.fit(hmm, [frames], inputs=given)
    assert theirs.llf <= total(hmm, [frames], inputs=given) < theirs.llf + 3
    hmm.sort_states()
    errors = hmm.standard_errors([frames], inputs=given)["transition_coefficients"] * unit
    assert sorted(errors.flatten().tolist())[2:] == pytest.approx(sorted(theirs.bse[2:4]), rel=0.05)
    wrong = hmm.transition_coefficients * unit - truth.transition_coefficients
    assert (wrong.abs() <= 3 * errors).all()
    at = hmm.transition_probs_at([offset + unit])
    assert_close(at, truth.transition_probs_at([1.0]).float(), atol=0.06, rtol=0)
    shares = hmm.stationary_distribution([offset + unit])
    assert_close(shares @ at[0], shares)


def test_one_state_is_a_vector_autoregression():
    x = np.stack([RATES[4:], ogap[4:]], 1)
    theirs = sm.tsa.VAR(x).fit(2)
    hmm = ht.HMM(ht.Autoregressive(1, 2, 2, covariance="full")).double()
    ht.fit(hmm, [x])
    assert total(hmm, [x]) == pytest.approx(theirs.llf)
    assert_close(hmm.emissions.coefficients[0], torch.tensor(theirs.params[1:].T))
    found = hmm.forecast([x], 4, quantiles=[0.025, 0.975])
    means, low, high = theirs.forecast_interval(x[-2:], 4)
    assert np.asarray(found.means[0]) == pytest.approx(means)
    assert np.asarray(found.quantiles[:, 0]) == pytest.approx(np.stack([low, high]), abs=0.2)


def switching():
    emissions = ht.Autoregressive.from_parameters(
        [[1.0], [-2.0]], [[[0.5, 0.3]], [[-0.6, 0.1]]], [[1.0], [0.3]]
    )
    return ht.HMM(emissions, transition_probs=[[0.9, 0.1], [0.3, 0.7]])


def test_a_switching_forecast_is_the_mean_over_all_paths():
    hmm, x = switching(), [0.3, 2.0, -1.0, 0.5]
    (now,), expected = hmm.filter([x]), torch.zeros(3).double()
    for path in itertools.product(range(2), repeat=4):
        values = [*x]
        for state in path[1:]:
            lags = torch.tensor(values[:-3:-1]).double()
            own = hmm.emissions.intercepts[state] + hmm.emissions.coefficients[state] @ lags
            values.append(own.item())
        moves = hmm.transition_probs[path[:-1], path[1:]].prod()
        expected += now[-1, path[0]] * moves * torch.tensor(values[4:])
    assert_close(hmm.forecast([x], 3).means.flatten(), expected, atol=1e-6, rtol=0)


def test_an_autoregression_is_sampled_filtered_online_and_found_again():
    torch.manual_seed(0)
    frames = (truth := switching()).sample([3000, 50]).frames
    online = truth.online_filter()
    chunks = [online.update(x) for x in frames[1].split([1, 1, 1, 20, 27])]
    assert_close(torch.cat(chunks), truth.filter(frames[1:])[0])
    ht.fit(hmm := ht.HMM(ht.Autoregressive(2, order=2)), frames)
    hmm.sort_states(by=-hmm.emissions.intercepts[:, 0])
    assert_close(
        hmm.emissions.coefficients, truth.emissions.coefficients.float(), atol=0.05, rtol=0
    )


def test_a_regression_is_sampled_and_forecast_from_its_inputs():
    emissions = ht.Regression.from_parameters([[1.0]], [[[2.0, -1.0]]], [[1e-4]])
    hmm, inputs = ht.HMM(emissions), torch.randn(8, 2).double()
    means = 1 + 2 * inputs[:, :1] - inputs[:, 1:]
    assert_close(hmm.sample(8, inputs=inputs).frames, means, atol=0.06, rtol=0)
    found = hmm.forecast(means[:5], 3, [5], inputs=inputs, quantiles=0.975)
    assert_close(found.means[0], means[5:])
    assert_close(found.quantiles[0, 0], means[5:] + 0.0196, atol=1e-5, rtol=0)
    assert_close(hmm(means[None], inputs=inputs[None]), hmm.log_prob([means], inputs=[inputs]))
    with pytest.raises(ht.InputError, match="for its 3 steps too"):
        hmm.forecast([means], 3, inputs=[inputs])


@pytest.mark.parametrize("covariance", ["diagonal", "full", "tied"])
def test_stacked_autoregressions_tell_dynamics_apart(covariance):
    torch.manual_seed(0)
    sources = [ht.Autoregressive.from_parameters([[0.0]], [[[x]]], [[1.0]]) for x in (0.7, -0.7)]
    sequences = [x for source in sources for x in ht.HMM(source).sample([60] * 4).frames]
    hmm = ht.HMM(ht.Autoregressive(2, covariance=covariance), "left_to_right")
    model, labels = ht.Recognizer(hmm, ["smooth", "rough"]), ["smooth"] * 4 + ["rough"] * 4
    ht.fit(model, sequences[::2], labels[::2], max_iter=5)
    ht.fit_discriminative(model, sequences[::2], labels[::2], epochs=1)
    assert model.predict(sequences) == labels


def test_the_variance_floor_is_not_that_of_a_trend():
    series = np.cumsum(10 + np.random.default_rng(0).normal(size=2000))
    hmm = ht.HMM(ht.Autoregressive(1, variance_floor=0.01))
    ht.fit(hmm, [series])
    hmm.emissions.constrain()
    assert hmm.emissions.covariances.item() == pytest.approx(np.diff(series).var(), rel=0.01)


def test_lags_that_are_not_there_are_refused():
    hmm = ht.HMM(ht.Autoregressive(2, order=2), missing="marginalize")
    with pytest.raises(ht.InputError, match="No sequence is longer than the order of 2"):
        ht.fit(hmm, [[1.0, 2.0], [3.0, 1.0]])
    with pytest.raises(ht.InputError, match=r"sequences\[1\] has no forecast"):
        hmm.forecast([[np.nan, 1.0, 2.0], [1.0, np.nan, 2.0]], 2)
