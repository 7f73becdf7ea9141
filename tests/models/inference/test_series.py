"""Single series: data frames, angles, orders, and requests that are too large."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.sklearn import HMMClassifier

FRAMES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])


def table(frame):
    rng = np.random.default_rng(0)
    return frame({"ret": rng.normal(size=60), "vol": rng.normal(50, 9, 60)})


def unit(variance=1.0, mean=0.0):
    return ht.HMM(ht.GaussianMixture.from_parameters([[mean]], [[variance]]))


def test_states_that_differ_only_in_spread_are_found():
    rng = np.random.default_rng(7)
    states = np.cumsum(rng.random(300) > 0.97) % 2
    hmm = ht.HMM(ht.GaussianMixture(2, 1, 1))
    ht.fit(hmm, [rng.normal(size=300) * np.where(states, 2, 0.2)])
    assert sorted(hmm.emissions.covariances.sqrt().flatten().tolist()) == pytest.approx(
        [0.2, 2], 0.15
    )


@FRAMES
def test_columns_are_matched_by_name_even_after_a_checkpoint(frame, tmp_path):
    data, hmm = table(frame), ht.HMM(ht.Regression(1, 2, 2))
    inputs = frame({"a": np.arange(60.0), "b": np.cos(np.arange(60))})
    ht.fit(hmm, [data], inputs=[inputs])
    ht.save(hmm, tmp_path / "model")
    hmm, expected = ht.load(tmp_path / "model"), hmm.log_prob([data], inputs=[inputs])
    data, inputs = data[["vol", "ret"]], inputs[["b", "a"]]
    assert_close(hmm.log_prob([data], inputs=[inputs]), expected)
    assert_close(hmm.log_prob(data, [60], inputs=inputs), expected)
    with pytest.warns(UserWarning, match=r"\['vol', 'other'\].*taken by position"):
        hmm.log_prob([frame({"vol": [1.0], "other": [2.0]})], inputs=[inputs[:1]])


@FRAMES
def test_a_classifier_matches_columns_by_name(frame):
    data = [table(frame), table(frame) * 2]
    recognizer = ht.Recognizer(ht.HMM(ht.GaussianMixture(1, 1, 2)), [0, 1])
    ht.fit(recognizer, data, [0, 1])
    for model in recognizer, HMMClassifier(1).fit(data, [0, 1]):
        assert [*model.predict([x[["vol", "ret"]] for x in data])] == [0, 1]


@FRAMES
@pytest.mark.parametrize("copies", [1, 2])
def test_dates_are_refused_and_a_bare_frame_gets_advice(frame, copies):
    dated = frame({"day": np.arange(5).astype("datetime64[D]"), "x": np.arange(5.0)})
    with pytest.raises(ht.InputError, match="not an array of numbers"):
        ht.fit(ht.HMM(ht.GaussianMixture(1, 1, 2)), [dated] * copies)
    with pytest.raises(ht.InputError, match=r"Pass \[array\]"):
        ht.HMM(ht.GaussianMixture(1, 1, 2)).log_prob(table(frame))


@pytest.mark.parametrize(
    "form",
    [
        pd.Series.tolist,
        lambda x: x.values,
        lambda x: pl.Series([None if y is pd.NA else y for y in x.tolist()]),
    ],
)
@pytest.mark.parametrize(
    "column", [pd.Series(["a", None, "b"], dtype="string"), pd.Series([0, None, 1], dtype="Int64")]
)
def test_na_is_an_unknown_state(form, column):
    hmm, data = ht.HMM(ht.GaussianMixture(2), state_names=["a", "b"]), [np.arange(3.0)]
    assert hmm.log_prob(data, states=[form(column)]) == hmm.log_prob(data, states=[[0, -1, 1]])


def test_a_polars_series_of_symbols_is_read():
    hmm, said = ht.HMM(ht.Categorical(2, symbols=["calm", "wild"])), ["calm", "wild", "calm"]
    assert hmm.log_prob([pl.Series(said)]) == hmm.log_prob([[0, 1, 0]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_both_signs_of_pi_have_one_residual_in_the_tail(dtype):
    hmm = ht.HMM(ht.VonMises.from_parameters([0.0], [0.6]))
    low, high = hmm.pseudo_residuals([np.array([-np.pi, np.pi], dtype)])[0].flatten().tolist()
    assert low == high > 4


def test_the_quantiles_of_an_angle_surround_its_mean():
    parts = [ht.Gamma.from_parameters([9.0], [900.0]), ht.VonMises.from_parameters([3.1], [50.0])]
    hmm = ht.HMM(ht.Streams(parts, [[1], [0]]))
    found = hmm.forecast([[[0.0, 9.0]]], 1, quantiles=[0.05, 0.5, 0.95]).quantiles[:, 0, 0]
    assert found[:, 0].tolist() == pytest.approx([2.87, 3.10, 3.33], abs=0.01)
    assert found[1, 1] == pytest.approx(9, abs=0.02)


@pytest.mark.parametrize("variance", [1e-50, 1e-30, 1.0, 1e40])
def test_quantiles_are_right_at_any_variance(variance):
    found = unit(variance).forecast([[0.0]], 1, quantiles=[0.05, 0.5, 0.95]).quantiles.flatten()
    assert (found / variance**0.5).tolist() == pytest.approx([-1.64485, 0, 1.64485], abs=1e-4)


@pytest.mark.parametrize("by_frames", [False, True])
def test_an_impossible_sequence_leaves_the_others_gradient(backend, by_frames):
    hmm, data = (
        unit(),
        [
            torch.tensor([x, 0.0], dtype=torch.float64, requires_grad=by_frames)
            for x in (1e200, 1.0)
        ],
    )
    scores = hmm.log_prob(data)
    assert scores[0] == -math.inf
    found, alone = (
        torch.autograd.grad(x, hmm.emissions.location)
        for x in (scores.sum(), hmm.log_prob(data[1:]))
    )
    assert_close(found, alone)


def test_a_regression_on_two_values_warns():
    x = np.random.default_rng(0).normal(size=50)
    with pytest.warns(UserWarning, match="only two values"):
        ht.fit(ht.HMM(ht.Regression(2)), [x > 0], inputs=[x], max_iter=1)


def test_with_hold_back_the_order_that_bic_picks_does_not_depend_on_the_units():
    rng, series = np.random.default_rng(0), np.zeros(200)
    for t in range(1, 200):
        series[t] = 0.7 * series[t - 1] + rng.normal()

    def bic(order, unit):
        hmm = ht.HMM(ht.Autoregressive(1, order=order, hold_back=4))
        ht.fit(hmm, [series * unit])
        online = hmm.online_filter()
        for chunk in np.array_split(series * unit, 70):
            online.update(chunk)
        assert online.log_prob == pytest.approx(hmm.log_prob([series * unit]).item(), 1e-4)
        return hmm.bic([series * unit]) - 2 * 196 * math.log(unit)

    plain, scaled = ([bic(order, unit) for order in (1, 2, 4)] for unit in (1, 1000))
    assert scaled == pytest.approx(plain, abs=0.01)
    assert np.argmin(plain) == 0


def test_many_more_best_paths_than_there_are_take_no_more_steps(monkeypatch):
    from hmmtorch.functional import alternatives

    hmm, data, calls = ht.HMM(ht.GaussianMixture(2)), [torch.randn(3)], []
    expected, walk = hmm.n_best(data, 8), alternatives.walk_back
    monkeypatch.setattr(alternatives, "walk_back", lambda *x: calls.append(1) or walk(*x))
    scores, (paths,) = hmm.n_best(data, 100_000)
    assert len(calls) <= 9
    assert scores[:, :8].equal(expected.scores)
    assert (scores[0, 8:] == -math.inf).all()
    assert paths.shape == (100_000, 3)
    assert (paths[8:] == -1).all()


def driven(n_states):
    return ht.HMM(ht.GaussianMixture(n_states), transition_inputs=1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: unit().forecast([[0.0]], 10**9),
        lambda: ht.HMM(ht.GaussianMixture(500)).forecast([[0.0]], 10**6),
        lambda: unit().sample(10**9),
        lambda: ht.HMM(ht.GaussianMixture(2)).n_best([torch.randn(40)], 100_000),
        lambda: ht.SecondOrderHMM(ht.HMM(ht.GaussianMixture(2000))),
        lambda: driven(2000),
        lambda: ht.fit(driven(500), [np.zeros(9)], inputs=[np.zeros(9)]),
        lambda: driven(500).log_prob([np.zeros(2000)], inputs=[np.zeros(2000)]),
    ],
)
def test_what_would_not_fit_or_end_is_refused(call):
    with pytest.raises(ht.InputError, match="the limit is"):
        call()
