import math

import numpy as np
import pytest
import scipy.stats
import torch
from brute_force import enumerate_segments
from torch.testing import assert_close
from toy_models import random_hmm, words

import hmmtorch as ht


def calibrated(n_each=15, **options):
    sequences, labels, sources = words(n_each)
    model = ht.Recognizer.from_hmms(sources, **{"scoring": "viterbi", **options})
    ht.fit(model, sequences, labels, max_iter=0)
    return model, sequences, sources


def word_scores(model, sequences):
    return model.batches(sequences).map(lambda batch: model.word_scores(*batch[:2])).detach()


def log_density(states, values):
    """The distribution that the training values give, as a function."""
    if states == "gaussian":
        return scipy.stats.norm(np.mean(values), max(0.5, np.std(values))).logpdf
    edges = np.arange(26) / 25 - 1e-9 if states == "fraction" else np.arange(101) - 0.5
    edges[-1] = np.inf
    counts = np.histogram(values, edges)[0] + 0.1
    return lambda x: np.log(counts / counts.sum())[np.digitize(x, edges) - 1]


@pytest.mark.parametrize("per_frame", [False, True], ids=["eq9", "eq10"])
@pytest.mark.parametrize("states", ["fraction", "histogram", "normalized_histogram", "gaussian"])
def test_the_post_processor_follows_the_papers_equations(states, per_frame):
    terms = ht.DurationScore(states, state_weight=0.7, word_weight=0.3, per_frame=per_frame)
    model, sequences, sources = calibrated(durations=terms)
    best = sources["b"].viterbi(sequences)
    frames = np.array([np.bincount(path, minlength=3) for path in best.paths])
    lengths, own = frames.sum(1), slice(15, 30)
    scale = {"fraction": 1 / lengths, "histogram": 1 + 0 * lengths}.get(
        states, lengths[own].mean() / lengths
    )
    values = frames * scale[:, None]
    extra = 0.7 * sum(log_density(states, x[own])(x) for x in values.T)
    extra += 0.3 * log_density("gaussian", lengths[own])(lengths)
    expected = best.scores + torch.tensor(extra * (lengths if per_frame else 1))
    assert_close(word_scores(model, sequences)[:, 1], expected)


@pytest.mark.parametrize("scoring", ["viterbi", "forward"])
def test_durations_in_the_search_equal_enumeration(scoring):
    model, _, sources = calibrated(durations=ht.DurationScore(in_search=True), scoring=scoring)
    frames, hmm = torch.randn(6, 2).double(), sources["a"]
    log_probs = 3 * model.durations.log_histograms[0][:, [4, 8, 12, 16, 20, 24]]  # d / 6 in 25ths.
    graph = hmm.log_trans.clone().fill_diagonal_(-math.inf), hmm.log_start, torch.eye(3)[2].log()
    each, _ = enumerate_segments(hmm.emissions(frames[None])[0], *graph, log_probs, log_probs)
    expected = each.max() if scoring == "viterbi" else each.logsumexp(0)
    assert_close(word_scores(model, [frames, torch.randn(9, 2).double()])[0, 0], expected)


def test_durations_tell_apart_words_that_differ_in_nothing_else():
    def say(first):
        return torch.tensor([0.0] * first + [5.0] * 10 + [0.0] * (20 - first)) + torch.randn(30) / 4

    labels = [4, 16] * 10
    emissions = ht.GaussianMixture.from_parameters([[0.0], [5.0], [0.0]], torch.ones(3, 1))
    arcs = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]
    hmm = ht.HMM(emissions, transition_probs=arcs, start_probs=[1, 0, 0])
    model = ht.Recognizer(hmm, [4, 16], durations=ht.DurationScore("gaussian"))
    sequences = list(map(say, labels))
    assert model.predict(sequences) == [4] * 20
    ht.fit(model, sequences, labels, max_iter=0)
    assert model.predict(sequences) == labels


def test_a_smaller_words_padding_adds_no_term():
    sequences, labels, sources = words(10)
    small = random_hmm(n_states=2, topology="left_to_right")
    scores = []
    for other in (small, sources["b"]):
        hmms = {"a": small, "b": other, "c": other}
        model = ht.Recognizer.from_hmms(hmms, durations=ht.DurationScore())
        ht.fit(model, sequences, labels, max_iter=0)
        scores.append(word_scores(model, sequences)[:, 0])
    assert_close(*scores)


@pytest.mark.parametrize("per_frame", [True, False], ids=["eq7", "eq11"])
def test_a_score_below_its_words_mean_less_alpha_deviations_is_rejected(per_frame):
    rejector = ht.ScoreRejector(-1.0, per_frame=per_frame)
    model, sequences, _ = calibrated(rejector=rejector, durations=ht.DurationScore("histogram"))
    lengths = torch.tensor([len(x) if per_frame else 1 for x in sequences])
    scores = word_scores(model, sequences) / lengths[:, None]
    own = scores.view(3, 15, 3).diagonal(0, 0, 2)
    best, words = scores.max(1)
    expected = best < (own.mean(0) - own.std(0, correction=0))[words]
    assert 0 < expected.sum() < 20
    assert model.decide(sequences).rejected.equal(expected)
    assert [label is None for label in model.predict(sequences)] == expected.tolist()
    assert model.predict([torch.full((20, 2), 50.0)]) == [None]


@pytest.mark.parametrize("kind", [ht.ScoreRejector, ht.MarginRejector])
def test_a_rejector_that_has_seen_no_data_accepts_everything(kind):
    sequences, _, sources = words(2)
    assert None not in ht.Recognizer.from_hmms(sources, rejector=kind()).predict(sequences)


def test_a_narrow_lead_is_rejected():
    hmms = {m: ht.HMM(ht.GaussianMixture.from_parameters([[m]], [[1.0]])) for m in (0, 4)}
    model = ht.Recognizer.from_hmms(hmms, rejector=ht.MarginRejector(0.1))
    ht.fit(model, [[0.0], [4.0, 4.0]], [0, 4], max_iter=0)  # Each leads by 8 a frame.
    assert model.decide([[1.0], [2.1, 2.1]]).support.tolist() == pytest.approx([0.5, 0.05])
    assert model.predict([[1.0], [2.1, 2.1]]) == [0, None]


def test_mmi_sets_the_thresholds_again_and_a_checkpoint_keeps_them(tmp_path):
    model, sequences, _ = calibrated(rejector=ht.ScoreRejector(-1), durations=ht.DurationScore())
    labels = [label for label in "abc" for _ in range(15)]
    ht.fit_discriminative(model, sequences, labels, epochs=1, lr=0.1)
    decisions = model.decide(sequences)
    assert decisions.support.mean().abs() < 1e-6
    ht.save(model, tmp_path / "model")
    assert_close(ht.load(tmp_path / "model").decide(sequences), decisions)


@pytest.mark.parametrize("kind", [ht.ScoreRejector, ht.MarginRejector])
def test_a_few_more_sequences_do_not_undo_the_calibration(kind):
    model, sequences, _ = calibrated(rejector=kind(), durations=ht.DurationScore(word_weight=1))
    before = model.decide(sequences)
    ht.fit(model, sequences[::8], list("aabbcc"), max_iter=0)
    assert_close(model.decide(sequences), before)


def test_a_word_with_no_counted_path_still_pays_for_its_durations():
    sequences, labels, sources = words(10)
    model = ht.Recognizer.from_hmms(sources, durations=ht.DurationScore("gaussian", word_weight=1))
    ht.fit(model, sequences[:20], labels[:20], max_iter=0)
    lengths = torch.tensor([len(x) for x in sequences[:20]]).double()
    assert_close(model.durations.word_moments[2, 0], lengths.mean())
    assert model.durations.real.all()


def test_the_background_rejector_refuses_steady_sounds_that_the_score_rejector_accepts():
    def word(sign):
        return (
            torch.cat([torch.zeros(30), sign * torch.linspace(-3, 3, 12), torch.zeros(30)])
            + torch.randn(72) / 5
        )

    labels, hmm = [1, -1] * 20, ht.HMM(ht.GaussianMixture(6), "left_to_right")
    accepted = []
    for rejector in ht.ScoreRejector(), ht.BackgroundRejector():
        model = ht.Recognizer(hmm, [1, -1], rejector=rejector)
        ht.fit(model, [*map(word, labels)], labels)
        assert model.predict([*map(word, labels)]).count(None) <= 2
        accepted.append(20 - model.predict([*torch.randn(20, 72) / 8]).count(None))
    assert accepted == [20, 0]
    with pytest.raises(ht.InputError, match="needs HMMs"):
        ht.TemplateRecognizer(["a"], 1, rejector=rejector)


def test_the_background_is_the_sum_over_paths_that_pay_for_each_change():
    from hmmtorch.models.words.rejection import _background

    scores, moves = torch.randn(1, 5, 3), torch.eye(3) + math.exp(-1.5)
    expected = ht.functional.log_likelihood(scores, moves.log(), torch.zeros(3))
    assert_close(_background(scores, torch.tensor([5]), 1.5), expected)
