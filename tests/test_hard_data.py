"""Data on which other libraries end in NaN. Each must give a finite, usable model."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st
from torch.testing import assert_close

import hmmtorch as ht

EMISSIONS = {
    **{
        form: lambda s, d, form=form: ht.GaussianMixture(s, 2, d, covariance=form)
        for form in ("diagonal", "spherical", "full", "tied", "state_tied")
    },
    "student": lambda s, d: ht.StudentMixture(s, 2, d, covariance="full"),
    "laplace": lambda s, d: ht.LaplaceMixture(s, 2, d),
    "quantized": lambda s, d: ht.Quantized(s, 8, d),
    "soft": lambda s, d: ht.Quantized(s, 8, d, temperature=1.0),
    "semi_continuous": lambda s, d: ht.SemiContinuous(s, 8, d, covariance="full"),
    "streams": lambda s, d: ht.Streams([ht.GaussianMixture(s, 1, 1)] * 1, [[d - 1]], n_features=d),
    "pca": lambda s, d: ht.Transformed(ht.PCA(d), ht.GaussianMixture(s, 2, d)),
    "neural": lambda s, d: ht.Neural(ht.TDNN(d, 4), s, 4, base=ht.GaussianMixture(s, 1, d)),
}
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(4, 30, 2)) + np.repeat([0, 3, 0], 10)[:, None]
ANGLES = RNG.uniform(0, 2 * np.pi, (4, 60))


def changed(index, value):
    data = NOISE.copy()
    data[index] = value
    return data


# The sequences, and the number of states.
DATA = {
    "a point only on the last frame": (changed((0, -1), 40), 3),
    "more states than distinct points": (np.sign(NOISE[..., :1]), 6),
    "one point": (np.ones((4, 9, 2)), 3),
    "a constant feature": (changed((..., 1), 7), 3),
    "two identical features": (NOISE[..., [0, 0]], 3),
    "a sine and a cosine": (np.stack([np.sin(ANGLES), np.cos(ANGLES)], -1), 10),
    "more features than frames": (RNG.normal(size=(4, 3, 20)), 2),
    "integers": ((2 * NOISE).astype(int), 3),
    "booleans": (NOISE > 1, 3),
    "long runs": (NOISE[:, ::8].repeat(25, 1), 3),
    "near a million": (NOISE + 1e6, 3),
    "near a million in float32": ((NOISE + 1e6).astype(np.float32), 3),
    "a millionth": (NOISE * 1e-6, 3),
    "both in one vector": (NOISE * [1, 1e-6] + [1e6, 0], 3),
    "a huge outlier": (changed((1, 5), 1e12), 3),
}
emissions = pytest.mark.parametrize("kind", EMISSIONS)
QUICK = {
    "max_iter": 3,
    "tol": 0,
    "initialization": ht.Initialization(segmental_iter=1, growth_iter=1),
}


def assert_usable(model, sequences, history):
    assert np.isfinite(history).all()
    assert history[-1] >= history[0] - 1e-3 * (1 + abs(history[0]))
    assert all(x.isfinite().all() for x in model.state_dict().values())
    assert model.log_prob(sequences).isfinite().all()


@emissions
@pytest.mark.parametrize("case", DATA)
def test_an_hmm_and_a_recognizer_with_a_class_of_one(kind, case):
    (data, n_states), make = DATA[case], EMISSIONS[kind]
    hmm = ht.HMM(make(n_states, data.shape[2]))
    assert_usable(hmm, data, ht.fit(hmm, data, **QUICK))
    assert_close(hmm.posteriors(data)[1].sum(1), torch.ones(data.shape[1]))
    word, labels = ht.HMM(make(n_states, data.shape[2]), "left_to_right"), ["a", "a", "a", "b"]
    recognizer = ht.Recognizer(word, ["a", "b"])
    assert_usable(recognizer, data, ht.fit(recognizer, data, labels, **QUICK))
    ht.fit_discriminative(recognizer, data, labels, epochs=1)
    assert None not in recognizer.predict(data)


COUNTS = RNG.poisson(np.repeat([1, 6, 1], 10)[:, None], (4, 30, 2))
HARD_COUNTS = {
    "only zeros": 0 * COUNTS,
    "one point": 0 * COUNTS + 3,
    "a count that is always zero": COUNTS * [1, 0],
    "two identical counts": COUNTS[..., [0, 0]],
    "more features than frames": RNG.poisson(2, (4, 3, 20)),
    "booleans": COUNTS > 2,
    "long runs": COUNTS[:, ::8].repeat(25, 1),
    "near a million": COUNTS + 10**6,
    "large and small in one vector": COUNTS + np.array([10**6, 0]),
    "a huge outlier": np.where(np.arange(240).reshape(4, 30, 2) == 71, 10**12, COUNTS),
    "a point only on the last frame": np.where(np.arange(30)[:, None] == 29, 40, COUNTS),
}


@pytest.mark.parametrize("make", [ht.Poisson, ht.Multinomial])
@pytest.mark.parametrize("case", HARD_COUNTS)
def test_hard_counts_train_and_leave_unseen_ones_possible(make, case):
    data, labels = HARD_COUNTS[case], ["a", "a", "a", "b"]
    unseen = [np.full((3, data.shape[2]), 7)]
    hmm = ht.HMM(make(5, data.shape[2]))
    assert_usable(hmm, [*data, *unseen], ht.fit(hmm, data, **QUICK))
    recognizer = ht.Recognizer(ht.HMM(make(3, data.shape[2]), "left_to_right"), ["a", "b"])
    assert_usable(recognizer, data, ht.fit(recognizer, data, labels, **QUICK))
    ht.fit_discriminative(recognizer, data, labels, epochs=1)
    assert None not in recognizer.predict([*data, *unseen])


@emissions
def test_a_state_that_is_never_visited_and_a_start_far_from_the_data(kind):
    reach = torch.ones(3, 3, dtype=torch.bool).tril()
    hmm = ht.HMM(EMISSIONS[kind](3, 2), reach, start_probs=[0.5, 0.5, 0])
    ht.fit(hmm, NOISE + 1e4, **QUICK)
    assert_usable(hmm, NOISE, history := ht.fit(hmm, NOISE, max_iter=5))
    assert not hmm.posteriors(NOISE)[0][:, 2].any()
    assert history[-1] >= history[0]


def test_means_far_from_the_data_come_to_it():
    hmm = ht.HMM(ht.GaussianMixture.from_parameters([[1e6], [-1e6]], [[1.0], [1.0]]))
    ht.fit(hmm, NOISE[..., :1], max_iter=5)
    assert hmm.log_prob(NOISE[..., :1]).sum() / 120 > -2.5


@pytest.mark.parametrize("data", [[[0, 0, 0, 0]], [[True, False] * 5], [[0] * 50 + [1]]])
@pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
def test_symbols_unseen_in_training_stay_possible(data, topology):
    hmm = ht.HMM(ht.Categorical(6, 4), topology)
    assert_usable(hmm, [[3, 2, 0]], ht.fit(hmm, data, **QUICK))


@pytest.mark.parametrize("case", DATA)
def test_templates_and_durations_and_sentences(case):
    data, labels = DATA[case][0], ["a", "a", "a", "b"]
    gaussians = ht.GaussianMixture(2, 2, data.shape[2], covariance="full")
    word = ht.SemiMarkovHMM(gaussians, "left_to_right", max_duration=60)
    phones = [[(x, 0, data.shape[1])] for x in labels]
    for model in (
        ht.TemplateRecognizer(["a", "b"], data.shape[2]),
        ht.Recognizer(word, ["a", "b"], rejector=ht.MarginRejector(threshold=0.0)),
        ht.Transcriber(gaussians, ht.Lexicon({"a": "a", "b": "b"}), context="both"),
        ht.TemplateTranscriber(
            ["a", "b"], data.shape[2], unit="phone", edit_rules=ht.EditRules(pauses=["a"])
        ),
    ):
        ht.fit(model, data, labels, phones=phones, max_iter=0 if hasattr(model, "links") else 2)
        assert not any(x.isnan().any() for x in model.state_dict().values())
        assert None not in model.predict(data)


@settings(max_examples=25)
@given(
    kind=st.sampled_from(list(EMISSIONS)),
    n_states=st.integers(1, 5),
    lengths=st.lists(st.integers(1, 12), min_size=1, max_size=4),
    scales=st.lists(st.sampled_from([0.0, 1e-6, 1.0, 1e6]), min_size=1, max_size=3),
    topology=st.sampled_from(["ergodic", "left_to_right"]),
)
def test_em_is_finite_and_never_falls_on_any_small_data(kind, n_states, lengths, scales, topology):
    rng = np.random.default_rng(lengths)
    data = [rng.integers(-2, 3, (n, len(scales))) * scales for n in lengths]
    hmm = ht.HMM(EMISSIONS[kind](n_states, len(scales)), topology).double()
    assert_usable(hmm, data, history := ht.fit(hmm, data, **QUICK))
    assert np.diff(history).min() > -1e-6 * (1 + abs(history[0]))


@emissions
def test_a_short_sequence_is_impossible_counted_and_given_no_label(kind):
    word = ht.HMM(EMISSIONS[kind](4, 2), "left_to_right", max_skip=0, force_end=True)
    model, data = ht.Recognizer(word, ["a", "b"]), [*NOISE, NOISE[0, :3]]
    with pytest.warns(UserWarning, match="1 of 5 sequences were left out"):
        assert ht.fit(model, data, [*"aabba"], **QUICK).n_skipped == 1
    assert model.log_prob(data)[4].tolist() == [-math.inf] * 2
    assert model.predict(data)[4] is None


@emissions
def test_missing_values_are_refused_or_integrated_out(kind, tmp_path):
    data = np.where(np.random.default_rng(1).random(NOISE.shape) < 0.2, np.nan, NOISE)
    with pytest.raises(ht.InputError, match=r"sequences\[2\], frame 7: .* NaN .*marginalize"):
        ht.fit(ht.HMM(EMISSIONS[kind](2, 2)), changed((2, 7, 1), np.nan))
    word = ht.HMM(EMISSIONS[kind](2, 2), "left_to_right", missing="marginalize")
    model = ht.Recognizer(word, ["a", "b"])
    assert_usable(model, data, history := ht.fit(model, data, [*"aabb"], **QUICK))
    assert np.diff(history).min() > -1e-2
    ht.fit_discriminative(model, data, [*"aabb"], epochs=1)
    ht.save(model, tmp_path / "model")
    assert_close(ht.load(tmp_path / "model").log_prob(data), model.log_prob(data))
    assert model.log_prob([np.full((5, 2), np.nan)]).abs().max() < 1e-5
    with pytest.raises(ht.InputError, match="frame 7"):
        model.log_prob(changed((2, 7, 1), np.inf))


@pytest.mark.parametrize("density", [ht.GaussianMixture, ht.StudentMixture])
@pytest.mark.parametrize("form", ["diagonal", "spherical", "full", "tied"])
def test_a_missing_feature_scores_as_the_integral_over_it(density, form):
    hmm = ht.HMM(density(2, 2, 2, covariance=form), missing="marginalize").double()
    hmm.emissions.whitening.data.normal_(0, 0.3)
    hmm.emissions.scale.copy_(torch.tensor([2.0, 0.5]))
    grid = torch.linspace(-150, 150, 6001).double()
    frames = torch.tensor([[0.5, 1.0], [0.0, -0.3], [1.0, 0.2]]).double().repeat(len(grid), 1, 1)
    frames[:, 1, 0] = grid
    integral = hmm.log_prob(frames).logsumexp(0) + math.log(0.05)
    frames[0, 1, 0] = math.nan
    assert_close(hmm.log_prob(frames[:1])[0], integral, atol=1e-5, rtol=0)


@pytest.mark.parametrize("form", ["diagonal", "full"])
def test_em_recovers_a_gaussian_although_large_values_go_missing(form):
    truth = np.array([[1, 0.8], [0.8, 1]]) if form == "full" else np.diag([1.0, 4.0])
    data = np.random.default_rng(2).multivariate_normal([0, 0], truth, 6000)
    data[data[:, 0] > 0.3, 1] = np.nan  # Leaving those frames out would bias everything.
    hmm = ht.HMM(ht.GaussianMixture(1, 1, 2, covariance=form), missing="marginalize")
    ht.fit(hmm, [data], max_iter=40, tol=0)
    assert hmm.emissions.means.abs().max() < 0.08
    expected = torch.tensor(truth if form == "full" else truth.diagonal().copy()).float()
    assert_close(hmm.emissions.covariances[0, 0], expected, atol=0.03, rtol=0.08)


def test_masks_count_as_missing_and_nothing_is_learnt_or_decided_from_nothing():
    gaps = changed((..., 1), np.nan)
    word = ht.HMM(ht.GaussianMixture(2, 1, 2), missing="marginalize")
    word.initialized = True
    masked = list(np.ma.array(np.nan_to_num(gaps, nan=-999), mask=np.isnan(gaps)))
    assert_close(word.log_prob(masked), word.log_prob(gaps))
    assert_close(word.log_prob([gaps[0], *masked[1:]]), word.log_prob(gaps))
    assert ht.Recognizer(word, ["a", "b"]).predict([gaps[0] * np.nan]) == [None]
    with pytest.raises(ht.InputError, match="Only 0% of the frames are complete"):
        ht.fit(ht.HMM(ht.LaplaceMixture(2, 1, 2), missing="marginalize"), gaps)


def test_a_missing_symbol_is_summed_over():
    hmm = ht.HMM(ht.Categorical(2, 3), missing="marginalize")
    ht.fit(hmm, [[0, 1, math.nan, 2, 2, math.nan]], max_iter=2)
    summed = hmm.log_prob([[0, x, 2] for x in range(3)]).logsumexp(0)
    assert_close(hmm.log_prob([[0, math.nan, 2]])[0], summed)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda hmm: ht.fit(hmm, []), "sequences must be a list of at least one"),
        (lambda hmm: ht.fit(hmm, NOISE[0]), r"sequences is one array of shape \(30, 2\)"),
        (lambda hmm: hmm.log_prob([NOISE[0], NOISE[0, :0]]), r"sequences\[1\] has shape \(0, 2\)"),
        (lambda hmm: hmm.log_prob([NOISE[0].T]), r"sequences\[0\] has 30 features"),
        (lambda hmm: hmm.log_prob([[["a", "b"]]]), r"sequences\[0\] is not an array of numbers"),
        (lambda hmm: hmm.log_prob([NOISE[0] * 1j]), r"sequences\[0\] is not an array of numbers"),
        (lambda hmm: hmm(torch.zeros(1, 3, 2), torch.tensor([4])), r"lengths\[0\] is 4"),
        (lambda hmm: ht.fit(ht.Recognizer(hmm, ["a"]), NOISE, ["a"]), "4 sequences but 1 labels"),
        (lambda hmm: ht.HMM(hmm.emissions, start_probs=[0.5, 0.6]), "start_probs sums to 1.1"),
        (
            lambda hmm: ht.HMM(hmm.emissions, transition_probs=np.ones((2, 2))),
            "Row 0 of transition",
        ),
        (lambda hmm: ht.HMM(hmm.emissions, missing="ignore"), "missing must be one of"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(ht.InputError, match=message):
        call(ht.HMM(ht.GaussianMixture(2, 1, 2)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: ht.GaussianMixture(3),
        lambda: ht.GaussianMixture(3, covariance="full", variance_floor=0.01),
        lambda: ht.StudentMixture(2),
        lambda: ht.LaplaceMixture(3),
        lambda: ht.Quantized(2, 8),
        lambda: ht.SemiContinuous(2, 8),
        lambda: ht.Transformed(ht.PCA(1), ht.GaussianMixture(3)),
        lambda: ht.Streams([ht.GaussianMixture(3)], [[0]]),
    ],
)
def test_one_glitch_does_not_hide_the_regimes(make):
    regimes = torch.arange(2000) // 100 % 2
    frames = 3.0 * regimes + 0.5 * torch.randn(2000)
    frames[777] = 99999
    ht.fit(hmm := ht.HMM(make()), [frames], max_iter=60, n_init=2)
    path = hmm.viterbi([frames]).paths[0]
    joint = torch.bincount(2 * path + regimes, minlength=6).view(3, 2)
    assert joint.amax(1).sum() > 1950
