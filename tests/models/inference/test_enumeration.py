"""Every kind of HMM against a list of all its paths, scored from the model's definition."""

import itertools
import math

import pytest
import scipy.sparse
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

import hmmtorch as ht

KINDS = "dense", "banded", "sparse", "inputs", "banded_inputs", "semi_markov", "second_order"


def model(kind):
    torch.manual_seed(3)
    emissions = ht.GaussianMixture.from_parameters([[-1.0], [0.0], [1.5]], [[1.0], [2.0], [0.7]])
    probs = torch.tensor([[0.6, 0.4, 0], [0.1, 0.6, 0.3], [0.3, 0.2, 0.5]]).double()
    options = {"transition_probs": probs, "start_probs": [0.5, 0.2, 0.3]}
    if kind == "sparse":
        options["transition_probs"] = scipy.sparse.csr_matrix(probs.numpy())
    if kind.startswith("banded"):
        options = {"topology": "left_to_right"}
    if kind == "semi_markov":
        durations = {"max_duration": 3, "duration_probs": torch.randn(3, 3).softmax(1)}
        return ht.SemiMarkovHMM(emissions, distribution="histogram", **durations, **options)
    hmm = ht.HMM(emissions, transition_inputs=2 * kind.endswith("inputs"), **options)
    if kind.endswith("inputs"):
        hmm.transition_coefficients = torch.randn(3, 3, 2)
    if kind == "second_order":
        hmm = ht.SecondOrderHMM(hmm)
        hmm.transitions.logits.data.normal_()
    return hmm


def log_prior(hmm, path, inputs):
    if isinstance(hmm, ht.SecondOrderHMM):
        triples = zip([3, *path], path, path[1:], strict=False)
        return hmm.hmm.log_start[path[0]] + sum(hmm.log_trans[x] for x in triples)
    total = hmm.log_start[path[0]]
    if isinstance(hmm, ht.SemiMarkovHMM):
        runs = [(state, len(list(run))) for state, run in itertools.groupby(path)]
        for (state, n), (following, _) in itertools.pairwise(runs):
            total = total + hmm.duration_probs[state, n - 1 : n].sum().log()
            total = total + hmm.log_trans[state, following]
        return total + hmm.duration_probs[runs[-1][0], runs[-1][1] - 1 :].sum().log()
    for t in range(1, len(path)):
        row = hmm.log_trans[path[t - 1]]
        if inputs is not None:
            row = (row + hmm.transition_coefficients[path[t - 1]] @ inputs[t]).log_softmax(0)
        total = total + row[path[t]]
    return total


@torch.no_grad()
def joint(hmm, frames, inputs, known=None, extra=0):
    """Every path, of ``extra`` more frames than were seen, and its log probability."""
    paths = torch.tensor([*itertools.product(range(3), repeat=len(frames) + extra)])
    normal = torch.distributions.Normal(
        hmm.emissions.means.flatten(), hmm.emissions.covariances.flatten().sqrt()
    )
    scores = normal.log_prob(frames).gather(1, paths.T[: len(frames)]).sum(0)
    scores += torch.stack([log_prior(hmm, path, inputs) for path in paths.tolist()])
    if known is not None:
        scores[((known >= 0) & (paths != known)).any(1)] = -math.inf
    return paths, scores


def data(hmm, lengths=(4, 1, 3), extra=0):
    sequences = [torch.randn(n, 1).double() for n in lengths]
    inputs = [torch.randn(n + extra, 2).double() for n in lengths]
    driven = getattr(hmm, "transition_coefficients", None) is not None
    return (
        sequences,
        inputs if driven else [None] * len(lengths),
        {"inputs": inputs} if driven else {},
    )


def marginals(paths, scores):
    return torch.einsum("p,pts->ts", scores.softmax(0), one_hot(paths, 3).double())


@pytest.mark.parametrize("partly_known", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_likelihoods_posteriors_and_the_n_best(kind, partly_known, backend):
    sequences, inputs, given = data(hmm := model(kind))
    states = [*map(torch.tensor, ([-1, 1, -1, -1], [-1], [0, -1, 1]))]
    given |= {"states": states} if partly_known else {}
    totals, posteriors = hmm.log_prob(sequences, **given), hmm.posteriors(sequences, **given)
    best, first = hmm.n_best(sequences, 20, **given), hmm.viterbi(sequences, **given)
    for i, frames in enumerate(sequences):
        paths, scores = joint(hmm, frames, inputs[i], states[i] if partly_known else None)
        assert_close(totals[i], scores.logsumexp(0))
        assert_close(posteriors[i], marginals(paths, scores))
        n = min(20, int(scores.isfinite().sum()))
        assert_close(best.scores[i, :n], scores.topk(n).values)
        assert best.paths[i][:n].tolist() == paths[scores.topk(n).indices].tolist()
        assert (best.scores[i, n:] == -math.inf).all()
        assert (best.paths[i][n:] == -1).all()
        assert first.paths[i].tolist() == best.paths[i][0].tolist()


def test_tied_paths_are_each_listed_once(backend):
    hmm = ht.HMM(ht.Categorical.from_parameters([[1.0], [1.0]]), transition_probs=[[0.5] * 2] * 2)
    assert len({*map(tuple, hmm.n_best([[0] * 4], 16).paths[0].tolist())}) == 16


@pytest.mark.parametrize("kind", KINDS)
def test_an_n_best_score_has_its_paths_gradient(kind):
    sequences, _, given = data(hmm := model(kind), [4])
    best, free = hmm.n_best(sequences, 3, **given), [x for x in hmm.parameters() if x.requires_grad]
    along = hmm.log_prob(sequences, states=[best.paths[0][2]], **given)[0]
    assert_close(*(torch.autograd.grad(x, free) for x in (best.scores[0, 2], along)))


@pytest.mark.parametrize("kind", KINDS)
def test_sampled_paths_have_the_posteriors_frequencies(kind, backend):
    sequences, inputs, given = data(hmm := model(kind))
    drawn = hmm.sample_paths(sequences, 40_000, **given)
    for frames, own, sampled in zip(sequences, inputs, drawn, strict=True):
        probs = joint(hmm, frames, own)[1].softmax(0)
        codes = sampled @ 3 ** torch.arange(len(frames)).flip(0)
        seen = codes.bincount(minlength=len(probs)) / 40_000
        assert ((seen - probs).abs() <= 5 * (probs / 40_000).sqrt() + 1e-4 * (probs > 0)).all()


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_samples_follow_the_prior(kind):
    _, (inputs,), given = data(hmm := model(kind), [3])
    drawn = hmm.sample([3] * 4000, **{x: y * 4000 for x, y in given.items()}).states
    paths = [*itertools.product(range(3), repeat=3)]
    probs = torch.stack([log_prior(hmm, x, inputs) for x in paths]).exp()
    seen = (torch.stack(drawn) @ torch.tensor([9, 3, 1])).bincount(minlength=27) / 4000
    assert ((seen - probs).abs() <= 5 * (probs / 4000).sqrt()).all()


@pytest.mark.parametrize("kind", KINDS)
def test_filters_and_forecasts(kind):
    sequences, inputs, given = data(hmm := model(kind), (3, 1), extra=2)
    found = hmm.forecast(sequences, 2, quantiles=[0.1, 0.7], **given)
    means, deviations = hmm.emissions.means.flatten(), hmm.emissions.covariances.flatten().sqrt()
    for i, (frames, own) in enumerate(zip(sequences, inputs, strict=True)):
        paths, scores = joint(hmm, frames, own, extra=2)
        *_, now, first, second = marginals(paths, scores)
        assert_close(found.state_probs[i], probs := torch.stack([first, second]))
        assert_close(found.means[i, :, 0], probs @ means)
        below = torch.distributions.Normal(means, deviations).cdf(found.quantiles[:, i])
        assert_close((below * probs).sum(2), torch.tensor([[0.1] * 2, [0.7] * 2]).double())
        past = {x: [y[i][:-2]] for x, y in given.items()}
        assert_close(hmm.filter([frames], **past)[0][-1], now)
        online = hmm.online_filter()
        for t in range(len(frames)):
            last = online.update(frames[t : t + 1], None if own is None else own[t : t + 1])
        assert_close(last[0], now)
        assert online.log_prob == pytest.approx(float(scores.logsumexp(0)))


@pytest.mark.parametrize("kind", KINDS)
def test_posteriors_and_forecasts_have_true_gradients(kind):
    sequences, _, given = data(hmm := model(kind), (4, 2), extra=1)
    past = {x: [z[:-1] for z in y] for x, y in given.items()}

    def loss():
        seen = sum(x[:, 0].square().sum() for x in hmm.posteriors(sequences, **past))
        return seen + hmm.forecast(sequences, 1, **given).means.sum()

    free = [x for x in hmm.parameters() if x.requires_grad]
    grads, ways = torch.autograd.grad(loss(), free), [torch.randn_like(x) for x in free]
    values = []
    with torch.no_grad():
        for step in (1e-6, -2e-6):
            torch._foreach_add_(free, ways, alpha=step)
            values.append(loss())
    slope = sum((x * y).sum() for x, y in zip(grads, ways, strict=True))
    assert_close(slope, (values[0] - values[1]) / 2e-6, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_em_never_falls_and_a_checkpoint_keeps_it_all(kind, tmp_path):
    sequences, _, given = data(hmm := model(kind), [30, 20, 1])
    history = torch.tensor(ht.fit(hmm, sequences, max_iter=25, tol=0, **given), dtype=torch.float64)
    assert history.diff().min() > -1e-8
    assert history[-1] > history[0] + 1
    ht.save(hmm, tmp_path / "model")
    assert (
        ht.load(tmp_path / "model")
        .log_prob(sequences, **given)
        .equal(hmm.log_prob(sequences, **given))
    )


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_sorting_states_only_renumbers_them(kind):
    sequences, _, given = data(hmm := model(kind))
    before, means = hmm.posteriors(sequences, **given), hmm.emissions.means.flatten()
    assert hmm.sort_states(by="covariances").tolist() == [2, 0, 1]
    assert_close(hmm.emissions.means.flatten(), means[[2, 0, 1]])
    assert_close(hmm.posteriors(sequences, **given), [x[:, [2, 0, 1]] for x in before])
    hmm.sort_states()
    assert_close(hmm.posteriors(sequences, **given), before)


@pytest.mark.parametrize("kind", ["sparse", "inputs"])
def test_pair_posteriors(kind):
    sequences, inputs, given = data(hmm := model(kind), [4])
    paths, scores = joint(hmm, sequences[0], inputs[0])
    visits = one_hot(paths, 3).double()
    expected = torch.einsum("p,pti,ptj->tij", scores.softmax(0), visits[:, :-1], visits[:, 1:])
    assert_close(hmm.pair_posteriors(sequences, **given)[0], expected)
