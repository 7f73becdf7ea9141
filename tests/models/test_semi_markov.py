import numpy as np
import pytest
import scipy.stats
import torch
from torch.testing import assert_close
from toy_models import random_hmm, words

import hmmtorch as ht
from hmmtorch.models.durations import DISTRIBUTIONS

FRAMES = np.arange(1, 31)
SHAPES = {
    "gamma": [scipy.stats.gamma(4, scale=s).pdf(FRAMES) for s in (1, 2.5)],
    "gaussian": [scipy.stats.norm(m, s).pdf(FRAMES) for m, s in [(4, 1), (12, 3)]],
    "geometric": [scipy.stats.geom(p).pmf(FRAMES) for p in (0.4, 0.15)],
    "histogram": [np.isin(FRAMES, [2, 9]), np.isin(FRAMES, [5, 6, 14])],
    "uniform": [np.isin(FRAMES, range(3, 9)), np.isin(FRAMES, range(6, 16))],
}


def probabilities(distribution):
    weights = torch.tensor(np.array(SHAPES[distribution], float))
    return weights / weights.sum(1, keepdim=True)


def two_states(*topology, **options):
    emissions = ht.GaussianMixture.from_parameters([[0.0], [4.0]], [[1.0], [1.0]])
    return ht.SemiMarkovHMM(emissions, *topology, **{"max_duration": 30, **options})


def test_geometric_durations_give_the_plain_hmm():
    matrix = torch.tensor([[0.6, 0.3, 0.1], [0.25, 0.5, 0.25], [0.1, 0.6, 0.3]]).double()
    plain = random_hmm(transition_probs=matrix, start_probs=[0.2, 0.5, 0.3])
    stays = matrix.diagonal()[:, None]
    semi = ht.SemiMarkovHMM(
        plain.emissions,
        transition_probs=matrix,
        start_probs=[0.2, 0.5, 0.3],
        distribution="geometric",
        max_duration=60,
        duration_probs=(1 - stays) * stays ** torch.arange(60),
    )
    sequences = plain.sample([1, 7, 40]).frames
    for method in ("log_prob", "viterbi", "posteriors", "pair_posteriors"):
        assert_close(*(getattr(x, method)(sequences) for x in (semi, plain)), atol=1e-3, rtol=0)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_em_recovers_the_durations_of_sampled_data(distribution):
    """The sequences are short, so that many segments are cut off by the end."""
    truth = probabilities(distribution)
    sequences = two_states(distribution="histogram", duration_probs=truth).sample([40] * 600).frames
    model = ht.SemiMarkovHMM(ht.GaussianMixture(2), distribution=distribution, max_duration=30)
    history = ht.fit(model.double(), sequences, max_iter=8, tol=0)
    assert np.diff(history).min() > -1e-6
    found = model.duration_probs[model.emissions.means.flatten().argsort()]
    assert (found - truth).abs().sum(1).max() / 2 < 0.06
    assert_close(
        found @ torch.tensor(FRAMES).double(),
        truth @ torch.tensor(FRAMES).double(),
        atol=0.45,
        rtol=0,
    )


@pytest.mark.parametrize("distribution", ["gamma", "gaussian", "geometric"])
def test_a_parametric_distribution_is_scipys_on_the_whole_numbers(distribution):
    model = two_states(distribution=distribution, duration_probs=probabilities(distribution))
    assert_close(model.duration_probs, probabilities(distribution), atol=1e-3, rtol=0)


def test_durations_keep_to_their_limits():
    word = two_states("left_to_right", force_end=True, min_duration=3, max_duration=6)
    sequences = [torch.zeros(n, 1) for n in (5, 6, 12, 13)]
    assert word.log_prob(sequences).isfinite().tolist() == [False, True, True, False]
    assert word.viterbi([torch.zeros(8, 1)]).paths[0].tolist() == [0] * 5 + [1] * 3
    firsts = [int((states == 0).sum()) for states in word.sample([8] * 300).states]
    assert np.bincount(firsts)[:3].sum() == 0
    assert np.bincount(firsts)[3:] == pytest.approx([100] * 3, abs=30)


def test_a_state_whose_segments_are_all_alike_stays_finite():
    sequences = [torch.tensor([0.0] * 4 + [9.0] * 4) + 0.1 * torch.randn(8) for _ in range(5)]
    word = two_states("left_to_right", force_end=True, distribution="gaussian").float()
    ht.fit(word, sequences)
    assert word.duration_probs[:, 3].min() > 0.99
    assert word.log_prob([torch.zeros(30)]).isfinite()


@pytest.mark.parametrize("distribution", ["gamma", "histogram", "uniform"])
def test_words_train_by_em_and_mmi_and_are_saved(distribution, tmp_path):
    sequences, labels, _ = words(8, spread=0.7)
    options = {"force_end": True, "distribution": distribution, "max_duration": 30}
    word = ht.SemiMarkovHMM(ht.GaussianMixture(3, 2, 2), "left_to_right", **options)
    model = ht.Recognizer(word, list("abc"))
    ht.fit(model, sequences, labels, max_iter=3)
    before = model.hmm("b").duration_probs
    epochs = ht.fit_discriminative(model, sequences, labels, epochs=2, batch_size=8)
    assert epochs[-1].loss < epochs[0].loss
    assert before.equal(model.hmm("b").duration_probs) == (distribution == "uniform")
    for saved in (model, model.hmm("b")):
        ht.save(saved, tmp_path / "model")
        assert ht.load(tmp_path / "model").log_prob(sequences).equal(saved.log_prob(sequences))
    assert_close(model.hmm("b").log_prob(sequences), model.log_prob(sequences)[:, 1])


def test_plain_and_semi_markov_words_do_not_mix():
    semi = two_states()
    with pytest.raises(ht.InputError, match="semi-Markov"):
        ht.Recognizer.from_hmms({"a": semi, "b": ht.HMM(semi.emissions)})
