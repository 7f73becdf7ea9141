"""An acoustic model from outside the package, at a third of the frame rate, with each topology."""

import functools
import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.decoding.units import Units
from hmmtorch.models.continuous.acoustic import NetworkModel

WORDS = {"a": "a", "ab": "a b", "bba": "b b a", "cab": ["c a b", "c c"]}
KINDS = {
    "three_states": (3, "left_to_right"),
    "one_state": (1, "left_to_right"),
    "chain": (2, "chain"),
    "ctc": (2, "ctc"),
}
SEARCHES = {"exact": {}, "beam": {"beam": math.inf}}


class EveryThird(ht.Component):
    """Its scores are the mean of every three frames. It fills its padding with NaN."""

    def forward(self, frames, lengths):
        scores = frames[:, : frames.shape[1] // 3 * 3].unflatten(1, (-1, 3)).mean(2)
        outside = torch.arange(scores.shape[1]) >= lengths[:, None] // 3
        return scores.masked_fill(outside[..., None], math.nan), lengths // 3


def model_of(kind, texts=("a a", "ab bba", "cab a", "bba"), **options):
    lexicon, (n_states, topology) = ht.Lexicon(WORDS), KINDS[kind]
    units = Units(lexicon.phones, n_states, topology=topology)
    network = NetworkModel(EveryThird(), units.total_states, subsampling=3)
    options = {"lm_weight": 1.0, "insertion_penalty": -1.0, "context": units} | options
    return ht.Transcriber(network, lexicon, ht.LanguageModel.estimate(texts), **options)


def spoken(model, states):
    return 40.0 * torch.eye(model.units.total_states)[states].repeat_interleave(3, 0) - 40


# The states of "a a bba", each word's first and end frames of scores, and the phones' first frames.
SPOKEN = {
    # Silence is 0 to 2, a is 3 to 5, and b is 6 to 8.
    "three_states": (
        [0, 1, 2, 3, 4, 5, 3, 3, 4, 5, 0, 1, 2, 6, 7, 8, 6, 7, 7, 8, 3, 4, 5],
        [(3, 6), (6, 10), (13, 23)],
        [3, 6, 13, 16, 20],
    ),
    # Silence is 0 and 1, a is 2 and 3, and b is 4 and 5. Three phones take only one frame.
    "chain": ([0, 1, 2, 2, 3, 3, 0, 4, 4, 5, 2], [(2, 3), (3, 6), (7, 11)], [2, 3, 7, 8, 10]),
    # The blank is 0, a is 1, and b is 2.
    "ctc": ([0, 1, 1, 0, 1, 2, 2, 0, 0, 2, 1, 0], [(1, 3), (4, 5), (5, 11)], [1, 4, 5, 9, 10]),
}


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("kind", SPOKEN)
def test_a_repeated_word_and_a_repeated_phone_are_recognised_and_timed(kind, search, tmp_path):
    states, spans, starts = SPOKEN[kind]
    ht.save(model_of(kind, **SEARCHES[search]), tmp_path / "model")
    model, text = ht.load(tmp_path / "model"), "a a bba"
    # The second has a frame too few for another score, and the third too few for any.
    frames = spoken(model, states)
    data = [frames, torch.cat([frames, frames[-2:]]), frames[:2]]
    words = [(x, 3 * a, 3 * b) for x, (a, b) in zip(text.split(), spans, strict=True)]
    assert model.predict(data) == [x.text for x in model.decide(data)] == [text, text, None]
    assert model.predict(data[2:]) == [None]
    assert [x and [y[:3] for y in x] for x in model.transcribe(data)] == [words, words, None]
    assert model.n_best(data, 2)[0][0].text == text
    searched = (x for batch in model.batches(data[:1]) for x, _ in model.search(batch))
    model._exact_alignment_cells *= search == "exact"
    *aligned, nothing = model.align(data, [text] * 3)
    assert nothing is None
    for found in (*aligned, *searched):
        assert found.words == words
        assert [x[:2] for x in found.phones] == list(
            zip("aabba", [3 * x for x in starts], strict=True)
        )


def every_path(kind, phones, size):
    """Each sequence of ``size`` states for ``phones``, with "" for silence, by the definitions."""
    n_states = KINDS[kind][0]

    @functools.cache
    def ways(phone, length):
        first = n_states * ["", *"abc"].index(phone)
        if kind == "chain":
            return [(first, *[first + 1] * (length - 1))]
        cuts = ((0, *x, length) for x in itertools.combinations(range(1, length), n_states - 1))
        return [
            tuple(first + i for i in range(n_states) for _ in range(*x[i : i + 2])) for x in cuts
        ]

    if not phones:
        return [()] * (size == 0)
    lengths = range(1, size + 1)
    return [
        x + y
        for n in lengths
        for x in ways(phones[0], n)
        for y in every_path(kind, phones[1:], size - n)
    ]


def best_scores(kind, model, scores):
    """Of each sentence of up to five words."""
    found, frames = {}, range(len(scores))
    spelled_as = {}
    for path in itertools.product(range(4), repeat=len(scores)) if kind == "ctc" else ():
        phones = tuple("-abc"[x] for x, _ in itertools.groupby(path) if x)
        spelled_as.setdefault(phones, []).append(path)
    for words in (x for n in range(6) for x in itertools.product(WORDS, repeat=n)):
        text, options = " ".join(words), [model.lexicon.pronunciations[x] for x in words]
        prior = model.language_model.log_prob(text) - sum(math.log(len(x)) for x in options)
        prior += len(words) + (len(words) + 1) * math.log(0.5)
        for spelled in (x for x in itertools.product(*options) if sum(map(len, x)) <= len(frames)):
            paths = spelled_as.get(sum(spelled, ()), [])
            for pauses in itertools.product([0, 1], repeat=len(words) + 1) if kind != "ctc" else ():
                parts = (x + ("",) * y for x, y in zip([(), *spelled], pauses, strict=True))
                paths = paths + every_path(kind, sum(parts, ()), len(frames))
            for path in paths:
                total = prior + sum(scores[t][x] for t, x in enumerate(path))
                found[text] = max(found.get(text, -math.inf), total)
    return found


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_both_searches_equal_enumeration(kind, seed):
    torch.manual_seed(seed)
    model = model_of(kind)
    scores = 2 * torch.randn(7 if kind == "three_states" else 5, model.units.total_states)
    scores[:, model.units.states(("", "a", ""))[0]] += seed  # Runs of the one-phone word.
    best, frames = best_scores(kind, model, scores.tolist()), scores.repeat_interleave(3, 0)
    for options in SEARCHES.values():
        (found,) = model_of(kind, **options).decide([frames])
        assert found.text == max(best, key=best.get)
        assert len(frames) * found.score == pytest.approx(best[found.text], abs=1e-4)


def test_a_word_of_one_state_is_not_taken_for_its_own_self_loop():
    for options, (penalty, text) in itertools.product(
        SEARCHES.values(), {5: "a", -5: "a a a"}.items()
    ):
        model = model_of("one_state", insertion_penalty=penalty, **options)
        assert model.predict([spoken(model, [0, 1, 1, 1])]) == [text]


def test_a_transcripts_likelihood_under_ctc_units_is_torchs():
    model, scores = model_of("ctc"), torch.randn(12, 4).log_softmax(1)
    found = model.log_prob([scores.repeat_interleave(3, 0)], ["a a bba ab"])
    labels = torch.tensor([1, 1, 2, 2, 1, 1, 2])
    loss = torch.nn.functional.ctc_loss(scores, labels, (12,), (7,), reduction="sum")
    assert_close(found[0], 5 * math.log(0.5) - loss)  # Each of five gaps has a blank, or has none.


def test_a_network_is_trained_discriminatively():
    class Linear(torch.nn.Linear):
        def forward(self, frames, lengths):
            return super().forward(frames[:, ::3]), (lengths + 2) // 3

    plain = model_of("chain")
    network = NetworkModel(Linear(8, 8), 8, subsampling=3)
    model = ht.Transcriber(
        network, plain.lexicon, plain.language_model, context=plain.units, lm_weight=1
    )
    data, texts = [spoken(plain, SPOKEN["chain"][0]) / 40] * 4, ["a a bba"] * 4
    ht.fit_discriminative(
        model, data, texts, epochs=30, network_lr=0.2, anchoring=0, progress=False
    )
    assert model.predict(data) == texts
    with pytest.raises(ht.InputError, match="EM cannot train a network"):
        ht.fit(model, data, texts)


def test_parts_that_do_not_match_are_named():
    model = model_of("ctc")
    with pytest.raises(ht.InputError, match=r"scores of shape \(1, frames, 4\), not \(1, 2, 5\)"):
        model.predict([torch.zeros(6, 5)])
    with pytest.raises(ht.InputError, match="silence_prob must be above 0 for CTC"):
        model_of("ctc", silence_prob=0)
    with pytest.raises(ht.InputError, match="The units have 8 states, not 4"):
        model_of("ctc", context=model_of("chain").units)
    with pytest.raises(ht.InputError, match="n_states must be 2 for topology='chain', not 3"):
        Units(["a"], 3, topology="chain")
