import copy
import itertools

import numpy as np
import pytest
import torch
from sklearn.mixture import GaussianMixture
from torch.testing import assert_close
from toy_models import FORMS, draw, random_hmm, untrained, words

import hmmtorch as ht
from hmmtorch.models import base


def never_falls(history):
    return all(b >= a - 1e-9 * abs(a) for a, b in itertools.pairwise(history))


@pytest.mark.parametrize("form", [*FORMS, "categorical"])
@pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
@pytest.mark.parametrize("n_sequences", [2, 25], ids=["starved", "fed"])
def test_em_never_lowers_the_likelihood(form, topology, n_sequences):
    sequences = draw(random_hmm(form, topology=topology), n_sequences)
    hmm = untrained(form, n_states=4, n_components=4, topology=topology).double()
    history = ht.fit(hmm, sequences, max_iter=25, tol=0)
    assert len(history) == 25
    assert never_falls([*history, hmm.log_prob(sequences).sum().item()])


def test_viterbi_training_never_lowers_the_best_paths_score():
    sequences = draw(random_hmm(spread=1.0), 20)
    hmm = random_hmm()
    before = hmm.viterbi(sequences).scores.sum().item()
    history = ht.fit(hmm, sequences, method="viterbi")
    assert history[0] == pytest.approx(before)
    assert history[-1] > before
    assert never_falls(history)


@pytest.mark.parametrize(
    ("form", "theirs"),
    [("diagonal", "diag"), ("spherical", "spherical"), ("full", "full"), ("state_tied", "tied")],
)
def test_one_state_takes_the_same_step_as_scikit_learns_mixture(form, theirs):
    hmm = random_hmm(form, n_states=1, n_components=3, spread=1.0)
    frames = draw(random_hmm(spread=1.0), 1, 400, 401)[0]

    def spread(covariances):
        pick = {"spherical": (slice(None), 0), "tied": 0}.get(theirs, ...)
        return covariances.detach()[0][pick]

    before = spread(hmm.emissions.covariances)
    peer = GaussianMixture(
        3,
        covariance_type=theirs,
        reg_covar=0,
        max_iter=1,
        tol=1e9,
        weights_init=hmm.emissions.weights[0].detach().numpy(),
        means_init=hmm.emissions.means[0].detach().numpy(),
        precisions_init=(before.inverse() if theirs in ("full", "tied") else 1 / before).numpy(),
    )
    with pytest.warns(UserWarning, match="converge"):
        peer.fit(frames.numpy())
    ht.fit(hmm, [frames], max_iter=1)
    assert_close(hmm.emissions.means[0], torch.from_numpy(peer.means_))
    assert_close(hmm.emissions.weights[0], torch.from_numpy(peer.weights_))
    assert_close(spread(hmm.emissions.covariances), torch.from_numpy(peer.covariances_))


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e6, 1), (0, 1e-6)])
def test_an_ergodic_source_is_recovered_in_any_units(offset, unit):
    means = torch.tensor([[-4.0, 0], [0, 4], [4, 0]]).double()
    matrix = torch.tensor([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.3, 0.2, 0.5]])
    source = ht.HMM(
        ht.GaussianMixture.from_parameters(means, torch.ones(3, 2)), transition_probs=matrix
    )
    hmm = untrained("full", n_components=1)
    history = ht.fit(hmm, [offset + unit * x for x in draw(source, 40, 100, 200)])
    found = (hmm.double().emissions.means[:, 0] - offset) / unit
    order = found[:, 0].argsort()
    assert history.converged
    assert_close(found[order], means, atol=0.1, rtol=0)
    assert_close(hmm.log_trans.exp()[order][:, order].float(), matrix, atol=0.04, rtol=0)


@pytest.mark.parametrize("mixtures", ["kmeans", "baum_welch"])
@pytest.mark.parametrize("reestimate_iter", [0, 1])
def test_initialisation_alone_finds_a_left_to_right_sources_components(mixtures, reestimate_iter):
    means = torch.tensor([[[0.0], [6]], [[30], [36]], [[60], [66]]])
    emissions = ht.GaussianMixture.from_parameters(means, torch.ones(3, 2, 1))
    shape = {"topology": "left_to_right", "max_skip": 0, "force_end": True}
    sequences = draw(ht.HMM(emissions, **shape), 300, 8, 14)
    hmm = untrained(n_features=1, **shape)
    before = hmm.log_trans.detach().clone()
    start = ht.Initialization(mixtures=mixtures, reestimate_iter=reestimate_iter, growth_iter=40)
    ht.fit(hmm, sequences, max_iter=0, initialization=start)
    assert_close(hmm.emissions.means.sort(1).values, means, atol=0.3, rtol=0)
    # Segmental k-means leaves the transitions to Baum-Welch.
    assert hmm.log_trans.equal(before) == (mixtures == "kmeans" and not reestimate_iter)


def test_a_dead_component_is_revived_and_takes_a_mode():
    frames = torch.cat([torch.randn(200) - 3, torch.randn(200) + 3])
    emissions = ht.GaussianMixture.from_parameters([[[1.0], [500.0]]], torch.ones(1, 2, 1))
    history = ht.fit(ht.HMM(emissions), [frames], max_iter=100, tol=0)
    assert never_falls(history)
    assert emissions.means.flatten().sort().values.tolist() == pytest.approx([-3, 3], abs=0.3)


@pytest.mark.parametrize("form", ["diagonal", "tied", "categorical"])
def test_all_words_in_one_pass_equal_each_word_alone(form):
    sequences, labels, sources = words(8, form)
    recognizer = ht.Recognizer.from_hmms(sources)
    ht.fit(recognizer, sequences, labels, max_iter=2, tol=0)
    for index, hmm in enumerate(sources.values()):
        ht.fit(hmm, sequences[8 * index : 8 * index + 8], max_iter=2, tol=0)
        actual = recognizer.log_prob(sequences)[:, index]
        assert_close(actual, hmm.log_prob(sequences), rtol=1e-5, atol=0)


@pytest.mark.parametrize("form", ["diagonal", "categorical"])
@pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
def test_a_vocabulary_is_learnt_from_nothing_and_the_seed_decides_how(form, topology):
    sequences, labels, _ = words(40, form)
    trained = [ht.Recognizer(untrained(form, topology=topology), ["a", "b", "c"]) for _ in "12"]
    for recognizer in trained:
        ht.fit(recognizer, sequences[::2], labels[::2], seed=3)
    predicted = trained[0].predict(sequences[1::2])
    assert sum(a != b for a, b in zip(predicted, labels[1::2], strict=True)) <= 3
    assert_close(trained[0].state_dict(), trained[1].state_dict(), rtol=0, atol=0)


def test_the_size_of_a_batch_does_not_change_the_model(monkeypatch):
    whole = random_hmm()
    streamed, sequences = copy.deepcopy(whole), draw(random_hmm(), 30)
    ht.fit(whole, sequences, max_iter=3)
    monkeypatch.setitem(base._SCORES_PER_BATCH, "cpu", 64 * 50)
    assert len(streamed.batches(sequences)) > 8
    ht.fit(streamed, sequences, max_iter=3)
    assert_close(streamed.state_dict(), whole.state_dict())


def test_short_sequences_are_counted_and_left_out():
    hmm = random_hmm(topology="left_to_right", max_skip=0, force_end=True)
    clean, sequences = copy.deepcopy(hmm), draw(hmm, 5)
    with pytest.warns(UserWarning, match="1 of 6 sequences were left out"):
        history = ht.fit(hmm, [*sequences, torch.ones(2, 2)], max_iter=2)
    assert history == pytest.approx(ht.fit(clean, sequences, max_iter=2))
    assert history.n_skipped == 1
    with pytest.raises(ht.InputError, match="too short"):
        ht.fit(hmm, [torch.ones(2, 2)])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (None, "needs labels"),
        (["a"], "2 sequences but 1 labels"),
        (["a", "z"], "'z' is not among"),
        (["a", "a"], "'b' has no training sequence"),
    ],
)
def test_wrong_labels_are_named(labels, message):
    with pytest.raises(ht.InputError, match=message):
        ht.fit(ht.Recognizer(untrained(), ["a", "b"]), [torch.randn(5, 2)] * 2, labels)


def test_a_word_with_only_short_sequences_is_named():
    word = untrained(topology="left_to_right", max_skip=0, force_end=True)
    with pytest.raises(ht.InputError, match="label 'b' is too short"):
        ht.fit(ht.Recognizer(word, ["a", "b"]), [torch.randn(9, 2), torch.randn(2, 2)], ["a", "b"])


def test_a_new_word_cannot_wipe_out_trained_ones():
    with pytest.raises(ht.InputError, match="Fit each new one first"):
        ht.Recognizer.from_hmms({"old": random_hmm(), "new": untrained()})


def sticky_symbols(seed):
    torch.manual_seed(seed)
    table = ht.Categorical.from_parameters((1.5 * torch.randn(4, 6)).softmax(1))
    source = ht.HMM(table, transition_probs=0.75 * torch.eye(4) + 0.0625)
    return source, [source.sample(3000).frames]


@pytest.mark.parametrize("seed", range(3))
def test_a_default_fit_is_as_likely_as_the_source_and_one_short_run_is_not(seed):
    source, data = sticky_symbols(seed)
    hmm, short = ht.HMM(ht.Categorical(4, 6)), ht.HMM(ht.Categorical(4, 6))
    history = ht.fit(hmm, data)
    assert history.converged
    assert np.diff(history).min() > -1e-2
    assert len(ht.fit(short, data, max_iter=10, tol=0, n_init=1)) == 10
    assert short.log_prob(data) < source.log_prob(data) - 5 < hmm.log_prob(data)


def test_only_a_limit_that_the_user_did_not_set_warns(monkeypatch, recwarn):
    monkeypatch.setattr("hmmtorch.training.ml.em._MAX_ITER", 3)
    _, data = sticky_symbols(0)
    ht.fit(ht.HMM(ht.Categorical(4, 6)), data, max_iter=3)
    assert not recwarn
    with pytest.warns(UserWarning, match="had not converged .* after 3 iterations"):
        ht.fit(ht.HMM(ht.Categorical(4, 6)), data)
