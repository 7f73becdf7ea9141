import itertools

import numpy as np
import pytest
import torch
from hmmlearn import hmm as hmmlearn
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch import functional as F

FORMS = ["diag", "spherical", "full", "tied"]
LENGTHS = [30, 45, 25, 40]


def data(kind):
    rng = np.random.default_rng(0)
    states = np.arange(sum(LENGTHS)) // 7 % 3
    if kind == "CategoricalHMM":
        return (states + rng.integers(0, 3, len(states)))[:, None]
    if kind == "MultinomialHMM":
        return rng.multinomial(6, np.eye(3)[states] * 0.7 + 0.1)
    if kind == "PoissonHMM":
        return rng.poisson(1 + 4 * np.eye(3)[states])
    return 5 + rng.normal(size=(len(states), 2)) * [1, 3] + 2 * states[:, None]


def theirs(kind, form=None, **options):
    options |= {"covariance_type": form} if form else {}
    options |= {"n_mix": 2} if kind == "GMMHMM" else {}
    options |= {"covars_prior": 0, "min_covar": 0} if kind == "GaussianHMM" else {}
    X = data(kind)
    model = getattr(hmmlearn, kind)(3, n_iter=2, random_state=0, **options).fit(X, LENGTHS)
    model.init_params, model.n_iter = "", 1
    return model, X


KINDS = [
    *itertools.product(["GaussianHMM", "GMMHMM"], FORMS),
    *((kind, None) for kind in ("CategoricalHMM", "MultinomialHMM", "PoissonHMM")),
]


def same_scores(ours, model, X, rel=1e-6):
    assert ours.log_prob(X, LENGTHS).sum().item() == pytest.approx(model.score(X, LENGTHS), rel=rel)


@pytest.mark.parametrize(("kind", "form"), KINDS)
def test_a_model_goes_there_and_back_with_its_likelihood_and_its_criteria(kind, form):
    model, X = theirs(kind, form)
    ours = ht.HMM.from_hmmlearn(model)
    same_scores(ours, model, X)
    if kind != "GMMHMM":  # There hmmlearn counts the weights of just one state.
        assert ours.aic(X, LENGTHS) == pytest.approx(model.aic(X, LENGTHS), abs=1e-6)
        assert ours.bic(X, LENGTHS) == pytest.approx(model.bic(X, LENGTHS), abs=1e-6)
    assert_close(ours.stationary_distribution().numpy(), model.get_stationary_distribution())
    back = ours.float().to_hmmlearn()
    same_scores(ours, back, X, rel=1e-5)
    assert back.fit(X, LENGTHS).score(X, LENGTHS) >= model.score(X, LENGTHS)


def test_a_mixtures_free_parameters_are_counted_by_hand():
    sizes = {"diagonal": 12, "spherical": 6, "full": 18, "state_tied": 9, "tied": 3}
    for form, n in sizes.items():
        hmm = ht.HMM(ht.GaussianMixture(3, 2, 2, covariance=form), "left_to_right", max_skip=0)
        assert hmm.n_parameters == 2 + 3 + 12 + n  # arcs, weights, means, covariances


@pytest.mark.parametrize("kind", ["MultinomialHMM", "PoissonHMM"])
def test_an_em_step_on_counts_equals_hmmlearns(kind):
    model, X = theirs(kind)
    ours = ht.HMM.from_hmmlearn(model)
    ht.fit(ours, X, lengths=LENGTHS, max_iter=1)
    same_scores(ours, model.fit(X, LENGTHS), X)


@pytest.mark.parametrize(
    "emissions",
    [
        ht.Poisson.from_parameters([[0.0, 9.0], [6.0, 2.0]]),
        ht.Multinomial.from_parameters([[0.0, 0.3, 0.7], [0.6, 0.3, 0.1]], n_trials=8),
    ],
)
def test_counts_are_recovered_from_their_own_samples(emissions):
    source = ht.HMM(emissions, transition_probs=[[0.9, 0.1], [0.2, 0.8]])
    frames = source.sample(3000).frames
    hmm = ht.HMM(type(emissions)(2, emissions.n_features))
    ht.fit(hmm, [frames])
    name = "rates" if isinstance(emissions, ht.Poisson) else "probabilities"
    found, true = (getattr(x, name).detach().double() for x in (hmm.emissions, emissions))
    assert_close(found[found[:, 0].argsort()], true, atol=0.03, rtol=0.05)
    with pytest.raises(ht.InputError, match=r"frame 0: 0\.5 is not a count"):
        hmm.log_prob([torch.full((3, emissions.n_features), 0.5)])


@pytest.mark.parametrize("form", ["diag", "full", "tied"])
def test_a_step_under_priors_equals_hmmlearns(form):
    model, X = theirs("GaussianHMM", form)
    ours, sticky, means = ht.HMM.from_hmmlearn(model), 9 * np.eye(3), np.arange(6.0).reshape(3, 2)
    spread = np.array([[2.0, 0.5], [0.5, 1.0]]) if form != "diag" else np.array([2.0, 1.0])
    prior = ht.Prior(
        start=[1, 2, 3],
        transitions=sticky,
        means=means,
        mean_frames=4,
        covariances=spread,
        covariance_frames=6,
    )
    ht.fit(ours, X, lengths=LENGTHS, max_iter=1, prior=prior)
    model.startprob_prior, model.transmat_prior = np.array([2, 3, 4]), sticky + 1
    model.means_prior, model.means_weight = means, 4
    model.covars_prior, model.covars_weight = 6 * spread, 6 + (1 if form == "diag" else 2)
    same_scores(ours, model.fit(X, LENGTHS), X)


def test_a_vector_is_the_diagonal_of_a_prior_matrix():
    hmm, X = ht.HMM(ht.GaussianMixture(1, 1, 2, covariance="full")), [torch.randn(50, 2)]
    ht.fit(hmm, X, prior=ht.Prior(covariances=[3, 2], covariance_frames=1e8))
    assert_close(hmm.emissions.covariances[0, 0], torch.tensor([3.0, 2.0]).diag())
    with pytest.raises(ht.InputError, match="symmetric"):
        ht.fit(hmm, X, prior=ht.Prior(covariances=[[3, 1], [0, 2]], covariance_frames=1))


def test_a_float32_multinomial_is_exact_for_many_trials_and_remembers_their_number():
    X = np.random.default_rng(0).multinomial(10**8, [0.2, 0.3, 0.5], sum(LENGTHS))
    hmm = ht.HMM(ht.Multinomial(2, 3))
    ht.fit(hmm, X, lengths=LENGTHS, max_iter=2, n_init=2)
    same_scores(hmm, hmm.to_hmmlearn(), X, rel=1e-5)
    assert hmm.sample(2).frames.sum(1).tolist() == [10**8] * 2


@pytest.mark.parametrize("seed", range(3))
def test_each_state_starts_at_its_own_prior_mean(seed):
    means = torch.tensor([5.0, 0.0, 10.0])
    hmm = ht.HMM(ht.GaussianMixture(3, covariance="spherical"))
    prior = ht.Prior(means=means, mean_frames=20, covariances=[1, 2, 3], covariance_frames=1e6)
    ht.fit(hmm, [means.repeat(4).repeat_interleave(25) + torch.randn(300)], prior=prior, seed=seed)
    assert_close(hmm.emissions.means.flatten(), means, atol=0.4, rtol=0)
    assert hmm.emissions.covariances.flatten().tolist() == pytest.approx([1, 2, 3], rel=1e-2)


def test_a_light_labels_model_is_that_of_no_weights():
    sequences, labels = [torch.randn(20) + 5 * (n % 2) for n in range(8)], ["a", "b"] * 4
    models = [ht.Recognizer(ht.HMM(ht.GaussianMixture(1)), ["a", "b"]) for _ in range(2)]
    ht.fit(models[0], sequences, labels)
    ht.fit(models[1], sequences, labels, sequence_weights=[1, 0.001] * 4)
    assert_close(*(model.emissions.covariances for model in models))


def test_a_labelled_column_is_read_by_position():
    class Series(dict):
        """As pandas' is, after a shuffle."""

        iloc = None

        def to_numpy(self):
            return np.fromiter(self.values(), object)

    hmm, (a, b) = ht.HMM(ht.GaussianMixture(2)), (np.zeros(4), np.ones(4))
    assert_close(hmm.log_prob(Series({1: a, 0: b})), hmm.log_prob([a, b]))
    with pytest.warns(UserWarning, match="Every sequence has one frame"):
        ht.fit(hmm, [[0.0], [1.0], [2.0]])


def test_priors_on_tables_and_rates_are_added_counts():
    hmm = ht.HMM(ht.Categorical(1, 3))
    ht.fit(hmm, [[0, 0, 0, 1]], prior=ht.Prior(weights=[0, 1, 3]))
    assert_close(hmm.emissions.probabilities, torch.tensor([[3, 2, 3]]) / 8)
    hmm = ht.HMM(ht.Poisson(1))
    ht.fit(hmm, [[1, 3]], prior=ht.Prior(means=10, mean_frames=2))
    assert hmm.emissions.rates.item() == pytest.approx(6)
    with pytest.raises(ht.InputError, match="Poisson takes no prior with weights"):
        ht.fit(hmm, [[1, 3]], prior=ht.Prior(weights=1))
    with pytest.raises(ht.InputError, match=r"transitions have shape \(2, 2\)"):
        ht.fit(hmm, [[1, 3]], prior=ht.Prior(transitions=np.eye(2)))


@pytest.mark.parametrize("letters", ["s", "t", "m", "mc"])
def test_a_step_with_frozen_parameters_equals_hmmlearns(letters):
    model, X = theirs("GaussianHMM", "full")
    names = {"s": "start", "t": "transitions", "m": "means", "c": "covariances"}
    ours = ht.HMM.from_hmmlearn(model)
    ht.fit(ours, X, lengths=LENGTHS, max_iter=1, parameters=[names[x] for x in letters])
    model.params = letters
    same_scores(ours, model.fit(X, LENGTHS), X)
    assert all(parameter.requires_grad for parameter in ours.parameters())


def test_a_variance_is_taken_about_a_frozen_mean():
    hmm = ht.HMM(ht.GaussianMixture.from_parameters([[1.0]], [[1.0]]))
    ht.fit(hmm, [[2.0, 4.0, 6.0]], parameters=["covariances"], max_iter=1)
    assert hmm.emissions.covariances.item() == pytest.approx((1 + 9 + 25) / 3)


def test_what_needs_no_gradient_is_frozen_but_new_emissions_get_a_start():
    matrix = torch.tensor([[0.7, 0.3], [0.4, 0.6]])
    hmm = ht.HMM(ht.GaussianMixture(2, 2), transition_probs=matrix)
    hmm.transitions.requires_grad_(False)
    hmm.emissions.location.requires_grad_(False)
    frames = torch.tensor([0.0, 50.0]).repeat_interleave(100) + torch.randn(200)
    ht.fit(hmm, [frames], initialization=ht.Initialization(mixtures="baum_welch"))
    assert_close(hmm.transition_probs, matrix)
    means = hmm.emissions.means.clone()
    assert_close(means.mean((1, 2)).sort().values, torch.tensor([0.0, 50.0]), atol=1, rtol=0)
    ht.fit(hmm, [frames + 1])
    assert hmm.emissions.means.equal(means)


def trainable():
    def hmm(kind=ht.HMM, topology="ergodic", **options):
        return kind(ht.GaussianMixture(2), topology, **options).double()

    words = ht.Recognizer(hmm(topology="left_to_right"), ["a", "b"])
    sentences = ht.Transcriber(ht.GaussianMixture(2), ht.Lexicon({"a": "x", "b": "y"})).double()
    return {
        "plain": hmm(),
        "semi-Markov": hmm(ht.SemiMarkovHMM, max_duration=9),
        "second order": ht.SecondOrderHMM(hmm()),
        "words": words,
        "sentences": sentences,
    }


@pytest.mark.parametrize("method", ["baum_welch", "viterbi"])
@pytest.mark.parametrize("name", list(trainable()))
def test_a_weight_counts_as_repeats(name, method):
    sequences = [torch.randn(n).double().cumsum(0) for n in (20, 31, 26, 23, 28)]
    labels = list("ababa") if name in ("words", "sentences") else None
    first, second, order = trainable()[name], trainable()[name], [0, 0, 0, 1, 3, 3, 4]
    ht.fit(first, sequences, labels, max_iter=1)
    ht.fit(second, sequences, labels, max_iter=1)
    options = {"max_iter": 2, "method": method}
    a = ht.fit(first, sequences, labels, sequence_weights=[3, 1, 0, 2, 1], **options)
    repeated = [sequences[i] for i in order], labels and [labels[i] for i in order]
    assert list(a) == pytest.approx(list(ht.fit(second, *repeated, **options)))
    assert_close(first.state_dict(), second.state_dict())
    if name == "words":
        options = {"optimizer": torch.optim.SGD, "epochs": 2}
        a = ht.fit_discriminative(
            first, sequences, labels, sequence_weights=[3, 1, 0, 2, 1], **options
        )
        assert a[-1] == pytest.approx(ht.fit_discriminative(second, *repeated, **options)[-1])
        assert_close(first.state_dict(), second.state_dict())


def test_a_sequence_of_no_weight_plays_no_part_in_the_start():
    for topology in ("ergodic", "left_to_right"):
        hmm = ht.HMM(ht.GaussianMixture(2), topology)
        ht.fit(hmm, [torch.randn(99), 500 + torch.randn(99)], sequence_weights=[0.01, 0])
        assert hmm.emissions.means.abs().max() < 5


def test_restarts_never_lose_and_sometimes_win():
    gains = []
    for seed in range(3):
        source = ht.HMM(ht.Categorical.from_parameters(torch.randn(4, 6).mul(2).softmax(1)))
        sequences, totals = source.sample([100] * 4).frames, []
        for n_init in (1, 5):
            hmm = ht.HMM(ht.Categorical(4, 6))
            ht.fit(hmm, sequences, n_init=n_init, max_iter=8, seed=seed)
            totals.append(hmm.log_prob(sequences).sum().item())
        gains.append(totals[1] - totals[0])
    assert min(gains) > -1e-3
    assert max(gains) > 1
    with pytest.raises(ht.InputError, match="untrained"):
        ht.fit(hmm, sequences, n_init=2)


@pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
def test_filtering_is_the_last_posterior_of_each_prefix_whole_or_in_chunks(backend, topology):
    hmm, frames = ht.HMM(ht.GaussianMixture(3, 2, 2), topology), torch.randn(12, 2)
    expected = torch.stack([x[-1] for x in hmm.posteriors([frames[:t] for t in range(1, 13)])])
    whole, short = hmm.filter([frames, frames[:5]])
    assert_close((whole, short), (expected, expected[:5]))
    online = hmm.online_filter()
    assert_close(torch.cat([online.update(x) for x in frames.split([1, 0, 7, 4])]), expected)
    assert online.log_prob == pytest.approx(hmm.log_prob([frames]).item())
    assert_close(online.next_state_probs, expected[-1] @ hmm.transition_probs.detach())


def test_filtering_gives_zeros_from_the_frame_that_no_path_explains(backend):
    scores = torch.zeros(1, 4, 2).index_fill(1, torch.tensor([2]), -torch.inf)
    result = F.filtered(scores, torch.zeros(2, 2), torch.zeros(2))
    assert result.log_posteriors.exp().sum(2)[0].tolist() == pytest.approx([1, 1, 0, 0])


def test_the_stationary_distribution_of_odd_chains():
    def shares(matrix, kind=ht.HMM, **options):
        hmm = kind(ht.GaussianMixture(len(matrix)), transition_probs=matrix, **options)
        return hmm.stationary_distribution().tolist()

    assert shares([[0, 1], [1, 0]], start_probs=[1, 0]) == pytest.approx([0.5, 0.5])
    assert shares([[1, 0], [0, 1]], start_probs=[0.2, 0.8]) == pytest.approx([0.2, 0.8])
    lasting = {"duration_probs": [[1, 0, 0], [0, 0, 1]], "max_duration": 3}
    found = shares([[0, 1], [1, 0]], ht.SemiMarkovHMM, distribution="histogram", **lasting)
    assert found == pytest.approx([0.25, 0.75], abs=1e-4)


def test_lengths_split_one_array_or_trim_a_padded_one():
    hmm, X = ht.HMM(ht.GaussianMixture(2, 1, 3)), torch.randn(2, 9, 3)
    expected = hmm.log_prob([X[0], X[1, :4]])
    assert_close(hmm.log_prob(X, [9, 4]), expected)
    assert_close(hmm.log_prob(X.flatten(0, 1)[:13].tolist(), np.array([9, 4])), expected)
    with pytest.raises(ht.InputError, match="add up to 12 frames"):
        hmm.viterbi(X[0], [8, 4])
    with pytest.raises(ht.InputError, match="pass them as lengths="):
        ht.fit(hmm, X[0], [5, 4])


def test_a_models_repr_is_short_and_says_what_it_is():
    hmm = ht.HMM(ht.GaussianMixture(3, 2, 4, covariance="full"), "left_to_right", force_end=True)
    text = repr(ht.Recognizer(hmm, [f"w{n}" for n in range(100)]))
    assert "GaussianMixture(n_states=3, n_components=2, n_features=4, covariance='full')" in text
    assert "topology='left_to_right'" in text
    assert "... 94 more" in text
    assert len(text.splitlines()) < 12
