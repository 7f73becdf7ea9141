import logging

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from torch.testing import assert_close
from toy_models import untrained, words

import hmmtorch as ht
from hmmtorch.emissions.gaussian.histogram_fit import fit_histograms


def start(model, *data, boundaries=None, **options):
    ht.fit(
        model, *data, max_iter=0, boundaries=boundaries, initialization=ht.Initialization(**options)
    )
    return model


def test_the_distance_between_two_gaussians_is_their_symmetric_divergence():
    a, b = (ht.HMM(ht.GaussianMixture.from_parameters([[m]], [[v]])) for m, v in [(0, 1), (1, 2)])
    p, q = torch.distributions.Normal(0, 1), torch.distributions.Normal(1, 2**0.5)
    expected = (
        torch.distributions.kl_divergence(p, q) + torch.distributions.kl_divergence(q, p)
    ) / 2
    assert ht.hmm_distance(a, b) == pytest.approx(expected.item(), abs=0.03)
    assert ht.hmm_distance(a, a) == 0


def test_the_distance_allows_for_a_forced_end():
    """Two frames can take only one path, whatever the transitions are."""
    emissions = ht.GaussianMixture(2)
    matrices = ([[p, 1 - p], [0, 1]] for p in (0.1, 0.9))
    a, b = (
        ht.HMM(emissions, "left_to_right", force_end=True, transition_probs=x) for x in matrices
    )
    assert ht.hmm_distance(a, b, [2] * 10) == pytest.approx(0, abs=1e-6)


def test_segmental_kmeans_stops_once_the_models_stop_moving(caplog):
    sequences, labels, _ = words(10)
    caplog.set_level(logging.DEBUG, "hmmtorch.training.ml.segmental")
    model = ht.Recognizer(untrained(n_components=1, topology="left_to_right"), list("abc"))
    start(model, sequences, labels, segmental_iter=50, min_distance=1e-3)
    *earlier, last = (record.args[0] for record in caplog.records)
    assert 1 <= len(earlier) < 20
    assert min(earlier) >= 1e-3 > last


def test_a_histogram_fit_minimises_the_papers_cost():
    edges = np.linspace(-3, 3, 21)
    counts = np.histogram(np.random.default_rng(0).gumbel(-0.4, 0.7, 900), edges)[0]

    def cost(parameters):
        expected = np.diff(scipy.stats.norm(*parameters).cdf(edges))
        expected *= counts.sum() / expected.sum()
        return ((expected - counts) ** 2 / counts.clip(1))[counts > 0].sum()

    best = scipy.optimize.minimize(cost, [0, 1], method="Nelder-Mead").x
    assert torch.cat(fit_histograms(torch.tensor(counts[None]).double())).tolist() == pytest.approx(
        best, abs=0.03
    )


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_a_histogram_fit_finds_the_gaussian_among_outliers(covariance):
    root = torch.tensor([[1.0, 0.0], [0.8 * (covariance == "full"), 0.5]])
    frames = torch.randn(20_000, 2)
    frames[:400] *= 8
    errors = []
    for bins in (0, 20):
        hmm = untrained(covariance, 1, 1, topology="left_to_right")
        found = start(
            hmm, [frames @ root.T], segmental_iter=1, histogram_bins=bins
        ).emissions.covariances
        truth = root @ root.T if covariance == "full" else root.square().sum(1)
        errors.append((found[0, 0] - truth).abs().max())
    assert errors[0] > 1
    assert errors[1] < 0.12


def test_only_a_state_with_much_distortion_gains_components():
    def word():
        return torch.cat(
            [0.1 * torch.randn(20), 20 + 10 * torch.randint(2, (20,)) + torch.randn(20)]
        )

    hmm = ht.HMM(ht.GaussianMixture(2, 8, split_above=0.05), "left_to_right", force_end=True)
    start(hmm, [word() for _ in range(10)])
    assert (hmm.emissions.weights > 0).sum(1).tolist() == [1, 2]


@pytest.mark.parametrize(("clustering", "axis"), [("euclidean", 0), ("standardized", 1)])
def test_euclidean_clustering_follows_the_feature_with_the_largest_units(clustering, axis):
    frames = torch.stack([100 * torch.randn(2000), torch.randint(2, (2000,)).float()], 1)
    hmm = ht.HMM(ht.GaussianMixture(1, 2, 2, clustering=clustering), "left_to_right")
    means = start(hmm, [frames], growth_iter=25).emissions.means[0]
    assert ((means[0] - means[1]).abs() / frames.std(0)).argmax() == axis


def test_given_boundaries_set_the_first_counts_of_their_own_word_alone():
    sequences = [[0, 1, 1, 1, 1, 2], [3] * 6, [0, 0, 0, 1, 1, 1]]
    model = ht.Recognizer(ht.HMM(ht.Categorical(2, 4), "left_to_right"), ["a", "b"])
    options = {"segmental_iter": 0, "count_transitions": True, "acceptance_factor": 2}
    start(model, sequences, list("aab"), boundaries=[[2], None, None], **options)
    counts = torch.tensor(
        [[1, 1, 0.5, 0.5], [0.5, 3, 1, 0.5], [3, 1.5, 1.5, 1.5], [1.5, 3, 1.5, 1.5]]
    )
    assert_close(model.emissions.probabilities, counts / counts.sum(1, keepdim=True))
    assert [model.hmm(x).log_trans[0, 0].exp().item() for x in "ab"] == pytest.approx(
        [1 / 2, 2 / 3]
    )


@pytest.mark.parametrize("frames", [[1], [3, 2], [-1, 2], [0.1, 0.25], [5, 10], 5, ["a", "b"]])
def test_boundaries_that_do_not_fit_are_named(frames):
    with pytest.raises(ht.InputError, match=r"boundaries\[1\] must be 2 frame numbers in order"):
        start(untrained(topology="left_to_right"), torch.randn(2, 9, 2), boundaries=[None, frames])


@pytest.mark.parametrize("word_clustering", ["dtw", "likelihood"])
def test_a_word_said_two_ways_gets_a_model_for_each(word_clustering, tmp_path):
    """Each word's frames are those of the other in another order, so one model cannot do."""
    ways = {"same": [(0, 0), (4, 4)], "change": [(0, 4), (4, 0)]}
    labels = [label for label in ways for _ in range(24)]
    levels = torch.tensor([ways[label][i % 3 == 0] for i, label in enumerate(labels)])
    sequences = levels.repeat_interleave(8, 1)[..., None] + 0.5 * torch.randn(48, 16, 1)
    word = ht.HMM(ht.GaussianMixture(2), "left_to_right", force_end=True)
    model = ht.Recognizer(word, list(ways), models_per_word=2)
    ht.fit(
        model, sequences, labels, initialization=ht.Initialization(word_clustering=word_clustering)
    )
    ht.fit(model, sequences, labels, max_iter=1)
    for label, expected in ways.items():
        means = (model.hmm(label, i).emissions.means.flatten().round().tolist() for i in (0, 1))
        assert sorted(map(tuple, means)) == expected
    each = torch.stack([model.hmm("same", i).log_prob(sequences) for i in (0, 1)])
    assert_close(model.log_prob(sequences)[:, 0], each.amax(0))
    ht.save(model, tmp_path / "model")
    assert ht.load(tmp_path / "model").predict(sequences) == labels


def test_a_word_needs_a_sequence_for_each_model():
    model = ht.Recognizer(untrained(), ["a", "b"], models_per_word=2)
    with pytest.raises(ht.InputError, match="'b' has 1 sequences"):
        ht.fit(model, torch.randn(3, 9, 2), list("aab"))
