from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht


def test_all_known_is_counting():
    hmm = ht.HMM(ht.Categorical(2, 3)).double()
    ht.fit(hmm, [[0, 1, 1, 2], [2, 2, 0]], states=[[0, 0, 1, 1], [1, 1, 0]])
    near = {"atol": 1e-5, "rtol": 0, "check_dtype": False}
    assert_close(hmm.start_probs, torch.tensor([0.5, 0.5]), **near)
    assert_close(hmm.transition_probs, torch.tensor([[1 / 2, 1 / 2], [1 / 3, 2 / 3]]), **near)
    expected = torch.tensor([[2 / 3, 1 / 3, 0], [0, 1 / 4, 3 / 4]])
    assert_close(hmm.emissions.probabilities, expected, **near)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("discrete", [False, True])
def test_one_label_in_a_hundred_numbers_the_states(seed, discrete):
    torch.manual_seed(seed)
    order, sticky = torch.randperm(4), 0.025 + 0.9 * torch.eye(4)
    truth = (
        ht.Categorical.from_parameters(sticky[order])
        if discrete
        else ht.GaussianMixture.from_parameters(3.0 * order[:, None], torch.ones(4, 1))
    )
    frames, states = ht.HMM(truth, transition_probs=sticky).sample(2000)
    hmm = ht.HMM(ht.Categorical(4, 4) if discrete else ht.GaussianMixture(4))
    ht.fit(hmm, [frames], states=[states.where(torch.arange(2000) % 100 == 0, -1)], n_init=1)
    assert (hmm.viterbi([frames]).paths[0] == states).float().mean() > 0.9


def test_strings_are_kept_by_a_checkpoint_and_an_unknown_one_has_the_last_number(tmp_path):
    hmm = ht.HMM(ht.Categorical(2, 5))
    ht.fit(
        hmm,
        ["ACGGT", "TTCG"],
        states=[["low", None, "high", "high", -1], ["low"] * 2 + ["high"] * 2],
    )
    ht.save(hmm, tmp_path / "model")
    hmm = ht.load(tmp_path / "model")
    assert (hmm.emissions.symbols, hmm.state_names) == ([*"ACGT"], ["high", "low"])
    assert hmm.log_prob(["TNG"]) == hmm.log_prob([[3, 4, 2]])
    assert hmm.log_prob("TGAC", [3, 1]).equal(hmm.log_prob([[3, 2, 0], [1]]))
    assert [hmm.state_names[i] for i in hmm.viterbi(["TG"]).paths[0]] == ["low", "high"]
    hmm.sort_states(by=[1, 0])
    assert [hmm.state_names[i] for i in hmm.viterbi(["TG"]).paths[0]] == ["low", "high"]


def test_a_recognizer_reads_strings():
    model = ht.Recognizer(ht.HMM(ht.Categorical(1, symbols="ACGT")), ["rich", "poor"])
    ht.fit(model, ["GCGCA", "ATTAC"], ["rich", "poor"])
    assert model.predict(["TNA", "CCG"]) == ["poor", "rich"]


def chain(**options):
    return ht.HMM(ht.Categorical(3, 2), "left_to_right", max_skip=0, **options)


@pytest.mark.parametrize(
    ("hmm", "given", "message"),
    [
        (chain(), {"states": [None, [0, 3, -1]]}, r"states\[1\], frame 1: 3 is not a state"),
        (chain(), {"states": [None, [0, 0, 0.5]]}, r"states\[1\], frame 2: 0.5 is not"),
        (chain(), {"states": [None, [0, 0]]}, r"states\[1\], frame 2: there are 2 rows"),
        (chain(), {"states": [None, [-1, 2, -1]]}, r"states\[1\], frame 1: .* no path"),
        (chain(), {"states": [None, [0, 1, 0]]}, r"states\[1\], frame 2: .* no path"),
        (chain(force_end=True), {"states": [None, [0, 1, 1]]}, r"states\[1\], frame 2: .* no path"),
        (chain(state_names="abc"), {"states": [None, "abd"]}, r"\[1\], frame 2: 'd' is not one of"),
        (chain(), {"states": ["abcd", None]}, "3 states, but 4 state_names"),
        (chain(), {"states": [0, 0, 1, 1]}, "2 sequences but 4 states"),
        (chain(), {"inputs": [[0] * 4, [0] * 3]}, "inputs need an HMM with"),
        (chain(transition_inputs=1), {}, "needs inputs="),
        (
            chain(transition_inputs=1),
            {"inputs": [[0] * 4, [0] * 2]},
            r"inputs\[1\], frame 2: there",
        ),
        (chain(transition_inputs=2), {"inputs": [[0] * 4, [0] * 3]}, r"inputs\[0\] has 1 features"),
        (
            chain(transition_inputs=1),
            {"inputs": [[0] * 4, [0, np.nan, 0]]},
            r"inputs\[1\], frame 1: it holds NaN",
        ),
        (ht.Recognizer(chain(), ["a", "b"]), {"states": [None] * 2}, "states needs an HMM"),
    ],
)
def test_bad_states_and_inputs_are_named(hmm, given, message):
    with pytest.raises(ht.InputError, match=message):
        ht.fit(hmm, [[0, 1, 1, 0], [1, 1, 0]], **given)


@pytest.mark.parametrize(
    ("emissions", "message"),
    [
        (ht.Categorical(2, 2, symbols="AC"), r"sequences\[1\], frame 1: 'G' is not among"),
        (ht.Categorical(2, 2), "3 strings, but n_symbols=2"),
        (ht.Poisson(2), r"sequences\[0\] .* frame 0 has 'A'. Only Categorical"),
    ],
)
def test_bad_strings_are_named(emissions, message):
    with pytest.raises(ht.InputError, match=message):
        ht.fit(ht.HMM(emissions), ["AC", "AG"])


def test_pandas_frames_work_as_arrays_do():
    rng = np.random.default_rng(0)
    x, u, letters = rng.normal(size=60), rng.normal(size=60), rng.integers(2, size=60)
    states, x[7] = np.where(np.arange(60) % 3, -1, letters), np.nan
    table = pd.DataFrame(
        {
            "x": pd.array(x, "Float64"),
            "letter": pd.Categorical.from_codes(letters, ["a", "b"]),
            "u": u,
            "name": pd.Series([["p", "q", None][i] for i in states], dtype="string"),
            "number": pd.array([None if i < 0 else i for i in states], "Int64"),
        }
    ).set_axis(rng.permutation(60))

    def fitted(sequences, **given):
        torch.manual_seed(0)
        emissions = ht.Streams([ht.Regression(2), ht.Categorical(2, 2)], [[0], [1]])
        probs = pd.DataFrame([[0.7, 0.3], [0.4, 0.6]])
        hmm = ht.HMM(emissions, missing="marginalize", transition_inputs=1, transition_probs=probs)
        return ht.fit(hmm, sequences, max_iter=3, **given)

    expected = fitted(np.stack([x, letters], 1), lengths=[20, 40], states=states, inputs=u)
    whole = {"lengths": pd.Series([20, 40], index=[5, 3]), "inputs": table[["u"]]}
    assert fitted(table[["x", "letter"]], states=table["name"], **whole) == expected
    parts = table.iloc[:20], table.iloc[20:]
    listed = {"states": [x["number"] for x in parts], "inputs": [x["u"] for x in parts]}
    assert fitted([x[["x", "letter"]] for x in parts], **listed) == expected
    labels = pd.Series(["b", "a"], index=[1, 0])
    model = ht.Recognizer(ht.HMM(ht.GaussianMixture(1)), ["a", "b"])
    sequences = pd.Series([parts[0]["u"] + 9, parts[1]["u"]], index=[1, 0])
    ht.fit(model, sequences, labels)
    assert model.predict(sequences) == ["b", "a"]


def test_a_tagger_is_as_accurate_as_nltks(corpora, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts" / "benchmarks")
    import tagging

    train, test = (tagging.read(corpora / "ewt" / f"{x}.tsv.gz") for x in ("dev", "test"))
    sentences = [[word for word, _ in sentence] for sentence in test]
    right = [tag for sentence in test for _, tag in sentence]
    ours, theirs = (np.mean(x(train, sentences) == right) for x in (tagging.ours, tagging.nltks))
    assert ours >= theirs > 0.8


def test_only_a_fit_that_is_accepted_learns_names():
    hmm = ht.HMM(ht.Categorical(2, 3), "left_to_right")
    hmm.log_prob([["x", "y"]], states=[["a", "b"]])
    with pytest.raises(ht.InputError, match=r"in order, \['end', 'start'\]"):
        ht.fit(hmm, [["x", "y"]], states=[["start", "end"]])
    assert (hmm.state_names, hmm.emissions.symbols) == (None, None)
    ht.fit(hmm, [["p", "q"]], states=[["1st", "2nd"]])
    assert (hmm.state_names, hmm.emissions.symbols) == (["1st", "2nd"], ["p", "q"])


def test_states_may_be_padded_as_the_sequences_are():
    hmm, x = ht.HMM(ht.GaussianMixture(2)), torch.randn(2, 3, 1)
    padded = hmm.log_prob(x, [3, 2], states=np.array([[0, 1, -1], [1, 0, 99]]))
    assert_close(padded, hmm.log_prob([x[0], x[1, :2]], states=[[0, 1, -1], [1, 0]]))


def test_a_subclass_keeps_its_own_symbols():
    class Notes(ht.Categorical):
        def __init__(self, n_states, symbols):
            super().__init__(n_states, len(symbols))
            self.symbols = np.array(symbols)

    hmm = ht.HMM(Notes(2, [440, 494]))
    ht.fit(hmm, [[0, 1, 1]], max_iter=1)
    assert ht.Recognizer(hmm, ["a", "b"]).emissions.settings()["symbols"].tolist() == [440, 494]


def test_only_valid_training_data_teaches_an_untrained_model_its_names():
    hmm, words, tags = ht.HMM(ht.Categorical(2, 3)), [["a", "b"]], [["x", "y"]]
    seen = []
    hmm.emissions.register_forward_hook(lambda *_: seen.append(hmm.state_names))
    hmm.log_prob(words, states=tags)
    with pytest.raises(ht.InputError, match="there are 1 rows"):
        ht.fit(hmm, words, states=[["x"]])
    assert seen == [None]
    assert (hmm.state_names, hmm.emissions.symbols) == (None, None)
    ht.fit(hmm, words, states=tags)
    assert (hmm.state_names, hmm.emissions.symbols) == (["x", "y"], ["a", "b"])
