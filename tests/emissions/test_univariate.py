import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import stats
from torch.testing import assert_close

import hmmtorch as ht

# Each family's parameters for two states, and SciPy's distribution given them.
FAMILIES = {
    ht.Gamma: (
        {"means": [0.5, 30.0], "shapes": [0.7, 9.0]},
        lambda mean, shape: stats.gamma(shape, scale=mean / shape),
    ),
    ht.VonMises: (
        {"means": [3.0, -0.5], "concentrations": [1.5, 20.0]},
        lambda mean, kappa: stats.vonmises(kappa, loc=mean),
    ),
    ht.Bernoulli: ({"probabilities": [0.05, 0.9]}, stats.bernoulli),
    ht.NegativeBinomial: (
        {"means": [2.0, 500.0], "shapes": [0.8, 6.0]},
        lambda mean, shape: stats.nbinom(shape, shape / (shape + mean)),
    ),
}


def log_density(distribution, x):
    return getattr(distribution, "logpmf", getattr(distribution, "logpdf", None))(x)


@pytest.mark.parametrize("family", FAMILIES)
def test_scores_are_scipys_and_a_missing_feature_drops_out(family):
    values, make = FAMILIES[family]
    theirs = make(*map(np.array, values.values()))
    x = theirs.rvs((20, 2), random_state=0).astype(float)
    emissions = family.from_parameters(**{x: [y] for x, y in values.items()})
    expected = torch.tensor(log_density(theirs, x))
    assert_close(emissions(torch.tensor(x)[None]).flatten(), expected.sum(1))
    x[:, 0] = np.nan
    assert_close(ht.HMM(emissions, missing="marginalize").log_prob([x])[0], expected[:, 1].sum())


@pytest.mark.parametrize("inflated", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_em_rises_to_where_the_gradient_is_zero_and_finds_the_truth(family, inflated):
    torch.manual_seed(0)
    wrap, values = ht.ZeroInflated if inflated else lambda x: x, FAMILIES[family][0]
    truth = ht.HMM(
        wrap(family.from_parameters(**values)), transition_probs=[[0.95, 0.05], [0.05, 0.95]]
    )
    frames, hmm = [truth.sample(2000).frames], ht.HMM(wrap(family(2))).double()
    history = ht.fit(hmm, frames, tol=1e-8, n_init=1)
    assert np.diff(history).min() > -1e-7
    assert 0 < history[-1] - truth.log_prob(frames).item() < 12
    grads = torch.autograd.grad(hmm.log_prob(frames), [*hmm.emissions.parameters()])
    assert max(x.abs().max() for x in grads) < 0.7


def test_one_state_has_the_peers_estimates():
    rng = np.random.default_rng(0)
    x = rng.gamma(2.5, 3.0, 500)
    ht.fit(hmm := ht.HMM(ht.Gamma(1)), [x])
    assert hmm.emissions.shapes.item() == pytest.approx(stats.gamma.fit(x, floc=0)[0], rel=1e-5)
    x = rng.vonmises(3.0, 2.0, 500)
    ht.fit(hmm := ht.HMM(ht.VonMises(1)), [x])
    ours = hmm.emissions.concentrations.item(), hmm.emissions.means.item()
    assert ours == pytest.approx(stats.vonmises.fit(x, fscale=1)[:2], rel=1e-5)
    x = rng.negative_binomial(3, 0.3, 500) * (rng.random(500) > 0.3)
    theirs = sm.ZeroInflatedNegativeBinomialP(x, np.ones(500)).fit(disp=False)
    ht.fit(hmm := ht.HMM(ht.ZeroInflated(ht.NegativeBinomial(1))), [x], tol=1e-8)
    assert hmm.log_prob([x]).item() == pytest.approx(theirs.llf, abs=0.01)


def test_steps_and_angles_with_gaps_and_zeros():
    def movement(steps, angles, **options):
        emissions = ht.Streams([ht.ZeroInflated(steps), angles], [[0], [1]])
        return ht.HMM(emissions, missing="marginalize", **options)

    torch.manual_seed(0)
    parts = (
        ht.Gamma.from_parameters([0.3, 3], [1, 4]),
        ht.VonMises.from_parameters([3.1, 0], [1, 5]),
    )
    truth = movement(*parts, transition_probs=[[0.9, 0.1], [0.1, 0.9]])
    truth.emissions.parts[0].zero_probs = [0.2, 0.01]
    frames, states = truth.sample(1500)
    frames[torch.rand(1500, 2) < 0.05] = torch.nan
    ht.fit(hmm := movement(ht.Gamma(2), ht.VonMises(2)), [frames])
    hmm.sort_states()
    assert (hmm.viterbi([frames]).paths[0] == states).float().mean() > 0.97
    errors = hmm.standard_errors([frames])["emissions.parts.0.zero_probs"]
    wrong = hmm.emissions.parts[0].zero_probs - truth.emissions.parts[0].zero_probs
    assert ((wrong.abs() < 3 * errors) & (errors < 0.03)).all()


def test_a_frozen_mean_stays_and_the_shape_suits_it():
    x = np.random.default_rng(0).gamma(2.5, 3.0, 200)
    hmm = ht.HMM(ht.Gamma.from_parameters([5.0], [1.0]))
    ht.fit(hmm, [x], parameters=["covariances"])
    assert hmm.emissions.means.item() == pytest.approx(5)
    assert torch.autograd.grad(hmm.log_prob([x]), hmm.emissions.log_shapes)[0].abs() < 1e-6


@pytest.mark.parametrize(
    ("emissions", "value", "message"),
    [
        (ht.Gamma(2), 0, "0 is not above 0.* ZeroInflated"),
        (ht.ZeroInflated(ht.Gamma(2)), -1, r"-1 is not above 0, as Gamma needs\.$"),
        (ht.Bernoulli(2), 2, "2 is not 0 or 1"),
        (ht.NegativeBinomial(2), 1.5, "1.5 is not a count"),
        (ht.VonMises(2), 90, "90 is not an angle in radians"),
        (ht.VonMises(2), np.inf, "it holds NaN or infinity"),
    ],
)
def test_a_value_outside_the_support_is_named(emissions, value, message):
    with pytest.raises(ht.InputError, match=rf"sequences\[0\], frame 1: {message}"):
        ht.HMM(emissions).log_prob([[1, value]])


def test_a_bad_parameter_is_named():
    with pytest.raises(ht.InputError, match="shapes must be above 0, not -1"):
        ht.Gamma.from_parameters([1.0], [-1.0])
