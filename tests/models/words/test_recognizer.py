import pytest
import torch
from torch.testing import assert_close
from toy_models import draw, random_hmm, words

import hmmtorch as ht

VOCABULARIES = {
    "alike": lambda: [random_hmm(topology="left_to_right") for _ in range(3)],
    "tied": lambda: [random_hmm("tied", n_states=n) for n in (1, 4, 2)],
    "categorical": lambda: [random_hmm("categorical", n_states=n) for n in (2, 5)],
    "bands": lambda: [
        random_hmm(n_states=n, topology="left_to_right", max_skip=n - 2, force_end=True)
        for n in (2, 4)
    ],
    "unlike": lambda: [
        random_hmm("spherical", n_states=2, n_components=3, topology="left_to_right"),
        random_hmm("tied", n_states=5, n_components=1),
        random_hmm("diagonal", n_states=3, force_end=True),
    ],
}


@pytest.mark.parametrize("make", VOCABULARIES.values(), ids=VOCABULARIES)
def test_each_word_scores_as_its_own_hmm_does(make):
    hmms = dict(enumerate(make()))
    sequences = draw(hmms[0], 6)
    expected = torch.stack([hmm.log_prob(sequences) for hmm in hmms.values()], 1)
    recognizer = ht.Recognizer.from_hmms(hmms)
    assert_close(recognizer.log_prob(sequences), expected)
    for label, hmm in hmms.items():
        assert recognizer.hmm(label).n_states == hmm.n_states
        assert_close(recognizer.hmm(label).log_prob(sequences), expected[:, label])
    best = torch.stack([hmm.viterbi(sequences).scores for hmm in hmms.values()], 1)
    assert_close(ht.Recognizer.from_hmms(hmms, scoring="viterbi").log_prob(sequences), best)


def test_the_true_sources_recognise_their_own_samples():
    sequences, labels, sources = words(10)
    assert ht.Recognizer.from_hmms(sources).predict(sequences) == labels


def test_posteriors_follow_bayes_rule():
    hmms = {"yes": random_hmm(spread=0.1), "no": random_hmm(spread=0.1)}
    recognizer = ht.Recognizer.from_hmms(hmms, class_priors={"yes": 1, "no": 3})
    sequences = draw(hmms["yes"], 4, 2, 5)
    joint = recognizer.log_prob(sequences).exp() * torch.tensor([0.25, 0.75])
    assert_close(recognizer.predict_proba(sequences), joint / joint.sum(1, keepdim=True))


def test_a_sequence_too_short_for_every_word_gets_no_label():
    recognizer = ht.Recognizer.from_hmms(words(1)[2])
    assert recognizer.predict([torch.zeros(1, 2)]) == [None]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["predict", "predict_proba", "decide"])
def test_deciding_before_training_draws_a_warning(method):
    recognizer = ht.Recognizer(ht.HMM(ht.GaussianMixture(2, 1, 2)), ["a", "b"])
    sequences = torch.randn(4, 9, 2)
    with pytest.warns(UserWarning, match="untrained"):
        getattr(recognizer, method)(sequences)
    ht.fit(recognizer, sequences, [*"aabb"], max_iter=1)
    getattr(recognizer, method)(sequences)


def test_every_parameter_gets_a_finite_gradient_and_the_sources_get_none():
    sequences, _, sources = words(2, spread=0.5)
    recognizer = ht.Recognizer.from_hmms(sources)
    recognizer.log_prob(sequences).sum().backward()
    assert all(p.grad.isfinite().all() for p in recognizer.parameters())
    assert recognizer.emissions.location.grad.abs().min() > 0
    assert all(p.grad is None for p in sources["a"].parameters())


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"form": "categorical"}, "one kind of emission"),
        ({"n_features": 5}, "differ in n_features"),
    ],
)
def test_hmms_that_cannot_be_stacked_are_refused(second, message):
    with pytest.raises(ht.InputError, match=message):
        ht.Recognizer.from_hmms({"a": random_hmm(), "b": random_hmm(**second)})


def test_batches_scored_side_by_side_give_the_same_and_name_a_bad_frame(monkeypatch):
    from hmmtorch.kernels.cpu.support import threads

    monkeypatch.setattr("hmmtorch.models.base._SCORES_PER_BATCH", {"cpu": 64 * 100})
    monkeypatch.setattr(threads, "usable_threads", lambda: 2)
    sizes, run = [], threads.run
    monkeypatch.setattr(threads, "run", lambda f, n, *x: sizes.append(n) or run(f, n, *x))
    model = ht.Recognizer(ht.HMM(ht.GaussianMixture(3, 2, 2), "left_to_right"), ["a", "b"])
    data, before = [torch.randn(n, 2) for n in range(10, 50)], torch.get_num_threads()
    expected = model.log_prob(data)
    torch.set_num_threads(2)
    try:
        with torch.no_grad():
            torch.testing.assert_close(model.log_prob(data), expected)
            data[7][3] = torch.nan
            with pytest.raises(ht.InputError, match=r"sequences\[7\], frame 3"):
                model.log_prob(data)
    finally:
        torch.set_num_threads(before)
    assert sizes.count(len(model.batches(data))) == 2
