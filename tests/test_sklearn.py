import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder, StandardScaler

import hmmtorch as ht
from hmmtorch.sklearn import FrameTransformer, HMMClassifier


def ramps(n=36, noise=0.5):
    """Only the order of the frames tells the classes apart."""
    rng, y = np.random.default_rng(0), np.array(["up", "down"] * (n // 2))
    lines = [np.linspace(-1, 1, rng.integers(12, 30))[:: 1 if x == "up" else -1] for x in y]
    return [x[:, None] + noise * rng.normal(size=(len(x), 3)) for x in lines], y


@pytest.mark.parametrize("objective", ["ml", "mmi"])
def test_it_works_in_a_pipeline_under_cross_validation(objective):
    steps = FrameTransformer(StandardScaler()), FrameTransformer(PCA(2))
    pipeline = make_pipeline(*steps, HMMClassifier(3, objective=objective, epochs=2))
    assert cross_val_score(pipeline, *ramps(), cv=3, scoring="roc_auc").min() > 0.95


def test_a_grid_search_finds_that_order_needs_states():
    X, y = ramps()
    search = GridSearchCV(HMMClassifier(), {"n_states": [1, 3]}, cv=3, error_score="raise")
    assert search.fit(X, y).best_params_ == {"n_states": 3}
    assert pickle.loads(pickle.dumps(search)).predict(X).tolist() == y.tolist()


def test_mmi_lowers_its_own_loss_and_a_seed_repeats():
    X, y = ramps(noise=3)
    start, trained = (HMMClassifier(2, objective="mmi", epochs=n).fit(X, y) for n in (0, 5))
    assert log_loss(y, trained.predict_proba(X)) < log_loss(y, start.predict_proba(X))
    assert (clone(trained).fit(X, y).predict_proba(X) == trained.predict_proba(X)).all()


def test_it_keeps_an_estimators_conventions():
    X, y = ramps()
    model = HMMClassifier(2)
    assert is_classifier(model)
    with pytest.raises(NotFittedError):
        model.predict(X)
    padded = np.stack([x[:12] for x in X])
    for inputs, labels in [(X, y == "up"), (padded, (y == "up") * 2.0), (padded[..., 0], y)]:
        assert model.fit(inputs, labels).predict(inputs).dtype == labels.dtype
        np.testing.assert_allclose(model.predict_proba(inputs).sum(1), 1)
    model.fit(X, y, sample_weight=np.where(y == "up", 3, 1))
    assert model.recognizer_.log_prior.exp().tolist() == pytest.approx([0.25, 0.75])


def test_other_emissions_can_stand_in():
    rng = np.random.default_rng(0)
    X, y = [rng.poisson(rate, (20, 2)) for rate in (2, 6) * 5], [0, 1] * 5
    assert HMMClassifier(2, emissions=ht.Poisson, objective="mce").fit(X, y).score(X, y) == 1
    model = HMMClassifier(2, emissions=ht.StudentMixture, n_components=2, force_end=np.True_)
    assert model.fit(X, y).recognizer_.emissions.n_components == 2
    letters = [list("AACG" * 3), list("TTTGT")] * 5
    steps = FrameTransformer(OrdinalEncoder()), HMMClassifier(2, emissions=ht.Categorical)
    assert make_pipeline(*steps).fit(letters, y).predict([list("TGT")]) == [1]


def test_a_sequence_that_no_class_explains_gets_no_label():
    model = HMMClassifier(4, force_end=True).fit(*ramps())
    with pytest.raises(ht.InputError, match=r"X\[1\], of 2 frames"):
        model.predict([np.zeros((9, 3)), np.zeros((2, 3))])
    with pytest.raises(ht.InputError, match="Did you mean mmi"):
        HMMClassifier(objective="MMI").fit(*ramps())


def test_auto_appends_deltas_where_only_the_slopes_differ():
    rng = np.random.default_rng(0)
    y = [False, True] * 15
    X = [np.sin(np.arange(100) * rng.uniform(0.5, 1) + rng.uniform(0, 7)) for _ in y]
    X = [x if smooth else rng.permutation(x) for x, smooth in zip(X, y, strict=True)]
    X[0] = X[0][:1]  # Then only one state is tried. More could follow the wave without deltas.
    classifier = HMMClassifier("auto").fit(X[:16], y[:16])
    assert classifier.deltas_ > 0
    assert classifier.score(X[16:], y[16:]) == 1
    assert (classifier.n_features_in_, classifier.get_params()["n_states"]) == (1, "auto")


def test_auto_gives_counts_no_deltas_and_keeps_a_class_of_one():
    X, y = [[0, 0, 5, 6], [1, 0, 6, 5], [6, 5, 0, 1], [5, 7, 0, 0], [30] * 4], [*"aabbc"]
    classifier = HMMClassifier("auto", emissions=ht.Poisson).fit(X, y)
    assert (classifier.deltas_, classifier.predict(X).tolist()) == (0, y)
    with pytest.raises(ht.InputError, match="n_states must be one of auto"):
        HMMClassifier("best").fit(X, y)


def test_auto_beats_the_nearest_neighbour_by_dtw(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts" / "benchmarks")
    import time_series

    names = "JapaneseVowels", "BasicMotions", "GunPoint"  # The benchmark has the longer ones.
    ours, theirs = [], []
    for train, test in map(time_series.load, names):
        ours.append(HMMClassifier("auto").fit(*train).score(*test))
        theirs.append(time_series.nearest_neighbour(train, test))
    assert np.mean(ours) > np.mean(theirs)


@pytest.mark.filterwarnings("ignore")
def test_the_estimator_checks_pass_but_for_those_that_the_manual_declares():
    from sklearn.utils.estimator_checks import check_estimator

    results = check_estimator(HMMClassifier(max_iter=3), on_fail=None)
    manual = (Path(__file__).parents[1] / "docs/sklearn.md").read_text()
    failed = {x["check_name"] for x in results if x["status"] == "failed"}
    assert failed == set(re.findall(r"`(check_\w+)`", manual))
