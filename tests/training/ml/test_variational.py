import numpy as np
import pytest
import torch
from hmmlearn import vhmm
from scipy import stats

import hmmtorch as ht

STICKY = [[0.95, 0.05], [0.1, 0.9]]
SYMBOLS = [[0.6, 0.3, 0.05, 0.05], [0.05, 0.05, 0.3, 0.6]]


def two_states(seed, discrete=False):
    emissions = ht.GaussianMixture.from_parameters([[0.0, 10], [3, 12]], [[1.0, 2], [0.5, 1]])
    emissions = ht.Categorical.from_parameters(SYMBOLS) if discrete else emissions
    hmm = ht.HMM(emissions, transition_probs=STICKY)
    return hmm.sample([400, 300], generator=torch.Generator().manual_seed(seed)).frames


@pytest.mark.parametrize(
    "form", ["diagonal", "spherical", "full", "tied", "state_tied", "mixture", "categorical"]
)
def test_the_bound_never_falls_and_two_of_six_states_stay_in_use(form):
    sequences = two_states(1, form == "categorical")
    others = {"mixture": ht.GaussianMixture(6, 2, 2), "categorical": ht.Categorical(6, 4)}
    if form in ("spherical", "tied"):  # Make the truth one of the family.
        truth = ht.HMM(ht.GaussianMixture.from_parameters([[0.0, 0], [3, 2]], np.ones((2, 2))))
        sequences = truth.sample([400, 300], generator=torch.Generator().manual_seed(0)).frames
    hmm = ht.HMM(others.get(form) or ht.GaussianMixture(6, 1, 2, covariance=form))
    history = ht.fit(hmm, sequences, method="variational")
    assert np.diff(history).min() > -1e-8
    assert (torch.cat(hmm.posteriors(sequences)).sum(0) > 7).sum() == 2
    assert len(torch.cat(hmm.viterbi(sequences).paths).unique()) == 2


def test_needed_states_stay():
    truth = ht.HMM(ht.GaussianMixture.from_parameters([[0.0], [3], [6], [9]], np.ones((4, 1))))
    frames = [truth.sample(600, generator=torch.Generator().manual_seed(0)).frames]
    ht.fit(hmm := ht.HMM(ht.GaussianMixture(7)), frames, method="variational")
    assert len(hmm.viterbi(frames).paths[0].unique()) == 4


@pytest.mark.parametrize("discrete", [False, True])
def test_the_bound_and_the_posterior_are_hmmlearns(discrete):
    sequences, scale = two_states(0, discrete), np.array([[2.0, 0.5], [0.5, 3.0]])
    common = {"n_iter": 500, "tol": 1e-9, "random_state": 1}
    common |= {"startprob_prior": 0.5, "transmat_prior": 2.0}
    counts = {"start": -0.5, "transitions": 1.0}
    if discrete:
        theirs = vhmm.VariationalCategoricalHMM(2, emissionprob_prior=0.25, **common)
        hmm, prior = ht.HMM(ht.Categorical(2, 4)), ht.Prior(weights=-0.75, **counts)
    else:
        normal = {"means_prior": [[1.0, 9.0]] * 2, "beta_prior": [0.3] * 2, "dof_prior": [4.0] * 2}
        theirs = vhmm.VariationalGaussianHMM(2, scale_prior=[scale] * 2, **normal, **common)
        hmm = ht.HMM(ht.GaussianMixture(2, 1, 2, covariance="full"))
        normal = {"means": [1.0, 9.0], "mean_frames": 0.3, "covariance_frames": 4}
        prior = ht.Prior(covariances=scale / 4, **normal, **counts)
    theirs.fit(torch.cat(sequences).numpy(), [400, 300])
    history = ht.fit(hmm, sequences, method="variational", prior=prior, tol=1e-12)
    # hmmlearn leaves the Gaussians' constant out of its bound.
    constant = 0 if discrete else 700 * np.log(2 * np.pi)
    assert history[-1] == pytest.approx(theirs.monitor_.history[-1] - constant, abs=1e-4)
    hmm.sort_states(by="probabilities" if discrete else "means")
    order = np.argsort((theirs.emissionprob_ if discrete else theirs.means_)[:, 0])
    expected = theirs.transmat_[order][:, order]
    assert hmm.transition_probs.numpy(force=True) == pytest.approx(expected, abs=1e-4)
    if not discrete:
        covariances = hmm.emissions.covariances[:, 0].numpy(force=True)
        assert covariances == pytest.approx(theirs.covars_[order], abs=1e-3)


@pytest.mark.parametrize("form", ["diagonal", "spherical", "full", "tied"])
def test_with_one_state_the_bound_is_the_evidence(form):
    x = np.random.default_rng(0).normal(size=(12, 2)) * [1, 3]
    prior = ht.Prior(means=0.5, mean_frames=2, covariances=1.5, covariance_frames=3)
    hmm = ht.HMM(ht.GaussianMixture(1, 1, 2, covariance=form))
    bound = ht.fit(hmm, [x], method="variational", prior=prior)[-1]
    between = np.eye(12) + 1 / 2  # The frames' covariance, in units of the noise's.
    if form == "diagonal":
        evidence = stats.multivariate_t(np.full(12, 0.5), 1.5 * between, df=3).logpdf(x.T).sum()
    elif form == "spherical":
        shape = 1.5 * np.kron(between, np.eye(2))
        evidence = stats.multivariate_t(np.full(24, 0.5), shape, df=6).logpdf(x.ravel())
    else:  # The product of each frame's predictive density.
        mean, scatter, evidence = np.full(2, 0.5), 4.5 * np.eye(2), 0
        for n, frame in enumerate(x):
            shape = scatter * (3 + n) / (2 + n) / (2 + n)
            evidence += stats.multivariate_t(mean, shape, df=2 + n).logpdf(frame)
            scatter = scatter + (2 + n) / (3 + n) * np.outer(frame - mean, frame - mean)
            mean = mean + (frame - mean) / (3 + n)
    assert bound == pytest.approx(evidence)


@pytest.mark.parametrize(
    ("hmm", "message"),
    [
        (ht.HMM(ht.Poisson(2)), "needs GaussianMixture or Categorical"),
        (ht.SemiMarkovHMM(ht.GaussianMixture(2)), "no durations"),
        (ht.HMM(ht.GaussianMixture(2), transition_inputs=1), "with transition_inputs"),
        (ht.Recognizer(ht.HMM(ht.GaussianMixture(2)), ["a", "b"]), "needs an HMM"),
    ],
)
def test_other_models_are_refused(hmm, message):
    with pytest.raises(ht.InputError, match=message):
        ht.fit(hmm, [[0, 1]], method="variational")


@pytest.mark.parametrize("seed", range(3))
def test_a_single_start_does_not_empty_a_state_that_is_needed(seed):
    sequences, hmm = two_states(seed, discrete=True), ht.HMM(ht.Categorical(2, 4))
    ht.fit(hmm, sequences, method="variational", n_init=1, seed=seed)
    assert torch.cat(hmm.posteriors(sequences)).sum(0).min() > 100
