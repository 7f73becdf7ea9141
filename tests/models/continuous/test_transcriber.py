import copy
import functools
import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from toy_speech import WORDS, sentences, transcriber

import hmmtorch as ht
from hmmtorch.training.continuous.contexts import merge
from hmmtorch.training.continuous.decoding_weights import choose_confidence_scale, choose_weights

TRAIN, TEXTS, _ = sentences(60)
TEST, TRUTH, TIMES = sentences(12, seed=1)


@pytest.fixture(scope="module")
def trained():
    model = transcriber(2, context="both")
    model.history = ht.fit(model, TRAIN, TEXTS, max_iter=4, tol=0)
    return model


def test_a_flat_start_finds_the_words_and_their_times(trained):
    assert np.diff(trained.history).min() > -1e-2
    assert trained.predict(TEST) == TRUTH
    found = trained.align(TEST, TRUTH)
    assert [x.words for x in found] == TIMES
    for words, phones, states in found:
        for word in words:
            own = tuple(x.label for x in phones if word.start <= x.start < word.end)
            assert own in trained.lexicon.pronunciations[word.label]
        assert [x.label for x in states] == [f"{x.label}_{n}" for x in phones for n in (1, 2)]


def enumerate_sentences(model, frames, scale):
    """The scaled log weight of every path, listed from the model's definition."""
    scores, moves = model.emissions(frames[None])[0].tolist(), model.transitions().tolist()

    @functools.cache
    def ways(states, t=0):
        if not states or t == len(frames):
            return [0.0] * (not states and t == len(frames))
        stay, leave = (scores[t][states[0]] + x for x in moves[states[0]])
        return [stay + x for x in ways(states, t + 1)] + [
            leave + x for x in ways(states[1:], t + 1)
        ]

    found = {}
    for words in (x for n in range(4) for x in itertools.product(WORDS, repeat=n)):
        text, options = " ".join(words), [model.lexicon.pronunciations[x] for x in words]
        prior = model.language_model.log_prob(text) - sum(math.log(len(x)) for x in options)
        found[text] = [-math.inf]
        for spelled in itertools.product(*options):
            for pauses in itertools.product([0, 1], repeat=len(words) + 1):
                states = model.units.silence * pauses[0]
                for phones, pause in zip(spelled, pauses[1:], strict=True):
                    states += sum((model.units.states(("", x, "")) for x in phones), ())
                    states += model.units.silence * pause
                chance = prior + sum(math.log(0.3 if pause else 0.7) for pause in pauses)
                extra = model.lm_weight * chance - model.insertion_penalty * len(words)
                found[text] += [scale * (x + extra) for x in ways(states)]
    return {text: torch.tensor(values, dtype=torch.float64) for text, values in found.items()}


@pytest.mark.parametrize("kind", ["unigram", "bigram", "a bigram below its back-off"])
@pytest.mark.parametrize("seed", range(3))
def test_search_and_posteriors_equal_enumeration(backend, kind, seed):
    torch.manual_seed(seed)
    texts = ["c c ab", "bc c", "dad", "c bc"]
    language = ht.LanguageModel.estimate(texts, order=1 if kind == "unigram" else 2)
    language.bigrams[::2] -= 3 * (kind == "a bigram below its back-off")
    options = {"silence_prob": 0.3, "insertion_penalty": -3.0, "acoustic_scale": 0.4}
    model = transcriber(1, language, **options).double().requires_grad_(False)
    model.emissions.location.normal_()
    model.transitions.logits.normal_()
    frames = torch.randn(7, 3).double()
    paths = enumerate_sentences(model, frames, 0.4)
    everything = torch.cat(list(paths.values())).logsumexp(0)

    (found,) = model.decide([frames])
    assert found.text == max(paths, key=lambda text: paths[text].max())
    assert found.score == pytest.approx(float(paths[found.text].max()) / 0.4 / 7)
    assert found.confidence == pytest.approx(
        float((paths[found.text].logsumexp(0) - everything).exp())
    )
    said = ["c bc", "", "c c c"]
    losses, _ = ht.MMI().measure(model, next(iter(model.batches([frames] * 3, said))))
    assert_close(losses, torch.stack([everything - paths[text].logsumexp(0) for text in said]))


def test_the_mmi_gradient_matches_finite_differences():
    model = transcriber(1, 1, acoustic_scale=0.02)
    ht.fit(model, TRAIN[:20], TEXTS[:20], max_iter=0, initialization=ht.Initialization(flat_iter=2))
    batch = next(iter(model.double().batches(TEST[:2], TRUTH[:2])))

    def loss():
        return ht.MMI().measure(model, batch)[0].sum()

    for parameter in model.parameters():
        (grad,), step = torch.autograd.grad(loss(), parameter), 1e-6 * torch.randn_like(parameter)
        with torch.no_grad():
            above = (parameter.add_(step), loss())[1]
            below = (parameter.sub_(2 * step), loss())[1]
        assert_close((above - below) / 2, (grad * step).sum(), rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize("objective", [ht.MMI(), ht.MCE()])
def test_discriminative_training_lowers_its_loss(objective):
    data, texts, _ = sentences(30, noise=3.0)
    model = transcriber(acoustic_scale=0.3)
    ht.fit(model, data, texts, max_iter=2)
    epochs = ht.fit_discriminative(model, data, texts, objective=objective, epochs=3, batch_size=6)
    assert epochs[-1].loss < 0.9 * epochs[0].loss


def test_a_checkpoint_decides_alike_and_takes_another_language_model(trained, tmp_path):
    ht.save(trained, tmp_path / "model")
    loaded = ht.load(tmp_path / "model")
    assert loaded.decide(TEST) == trained.decide(TEST)
    loaded.set_language_model(ht.LanguageModel(["c", "unspelled"]))
    assert set(" ".join(loaded.predict(TEST)).split()) == {"c"}


def test_a_word_unseen_in_training_is_recognised_through_the_back_off():
    keep = [index for index, text in enumerate(TEXTS) if "dad" not in text]
    model = transcriber(1, ht.LanguageModel(list(WORDS)), context="both")
    ht.fit(model, [TRAIN[i] for i in keep], [TEXTS[i] for i in keep], max_iter=2)
    assert any("dad" in text for text in TRUTH)
    assert model.predict(TEST) == TRUTH


def test_a_word_with_an_untrained_phone_is_never_recognised(tmp_path):
    lexicon, language = ht.Lexicon(WORDS | {"zz": "z"}), ht.LanguageModel([*WORDS, "zz"])
    model = ht.Transcriber(ht.GaussianMixture(2, 1, 3), lexicon, language)
    with pytest.warns(UserWarning, match="such as 'zz', cannot be recognised"):
        ht.fit(model, TRAIN, [f"<s> {text} </s>" for text in TEXTS], max_iter=1)
    ht.save(model, tmp_path / "model")
    noisy = next(iter(sentences(5, noise=1.5)))
    assert "zz" not in " ".join(ht.load(tmp_path / "model").predict(noisy))


def test_new_weights_replace_the_graphs_that_were_kept(trained):
    model, state = copy.deepcopy(trained), copy.deepcopy(trained.state_dict())
    assert "ab" in " ".join(model.predict(TEST))
    state["language_model.table"][0, 0] = state["language_model.bigrams"][:] = -1e4
    model.load_state_dict(state)
    assert "ab" not in " ".join(model.predict(TEST))


def test_contexts_stay_apart_only_where_they_differ():
    data = [x.clone() for x in TRAIN]
    for frames, spans in zip(data, list(sentences(60))[2], strict=True):
        for word, start, end in spans:  # The b of "ab" is unlike that of "bc".
            frames[start:end, 0] += 2 * (word == "ab") * (frames[start:end, 1] > 2)
    model = transcriber(context="both")
    options = ht.Initialization(max_merge_loss=30, min_state_frames=10)
    ht.fit(model, data, TEXTS, max_iter=1, initialization=options)
    states = model.units.states
    assert not set(states(("a", "b", ""))) & set(states(("", "b", "c")))
    assert states(("", "b", "c")) == states(("", "b", "d"))
    assert states(("", "a", "b")) == states(("d", "a", "d"))


def test_merging_stops_at_the_loss_worked_by_hand():
    # 100 frames of unit variance about -1, and 100 about 1. Merged, the variance is 2.
    sums, floor = np.array([[100.0, -100, 200], [100, 100, 200]]), np.zeros(1)
    loss = 200 * math.log(2) / 2
    assert merge(sums, floor, loss - 0.01, 0).tolist() == [0, 1]
    assert merge(sums, floor, loss + 0.01, 0).tolist() == [0, 0]
    assert merge(sums, floor, 0, 101).tolist() == [0, 0]


@pytest.mark.parametrize("labels", [None, [None] * 6 + TRUTH[6:]])
def test_retraining_without_transcripts_follows_the_data(trained, labels):
    model, shifted = copy.deepcopy(trained), [x + 0.7 for x in TEST]
    before = model.log_prob(shifted, TRUTH).sum()
    history = ht.fit(model, shifted, labels, max_iter=3, tol=0, method="viterbi")
    assert np.diff(history).min() > -1e-2
    assert model.log_prob(shifted, TRUTH).sum() > before + 100


def test_unconstrained_iterations_ignore_the_transcripts(trained):
    wrong, free = copy.deepcopy(trained), copy.deepcopy(trained)
    shifted, labels, misled = [x + 0.3 for x in TEST], ["c"] * len(TEST), copy.deepcopy(trained)
    ht.fit(wrong, shifted, labels, max_iter=0, unconstrained_iter=1)
    ht.fit(free, shifted, max_iter=1, method="viterbi")
    ht.fit(misled, shifted, labels, max_iter=1, method="viterbi")
    assert_close(wrong.emissions.means, free.emissions.means)
    assert (wrong.emissions.means - trained.emissions.means).median().item() == pytest.approx(
        0.3, abs=0.15
    )
    assert (wrong.emissions.means - misled.emissions.means).abs().max() > 1


def test_calibration_tempers_overconfidence_and_changes_no_decision(trained, tmp_path):
    model, noisy = copy.deepcopy(trained), [x + 2.5 * torch.randn_like(x) for x in TRAIN[:30]]
    before = model.decide(noisy)
    choose_confidence_scale(model, model.batches(noisy, TEXTS[:30]), progress=False)
    ht.save(model, tmp_path / "model.safetensors")
    after = ht.load(tmp_path / "model.safetensors").decide(noisy)
    assert [x.text for x in after] == [x.text for x in before]
    brier = [
        sum((x.confidence - (x.text == y)) ** 2 for x, y in zip(rows, TEXTS, strict=False))
        for rows in (before, after)
    ]
    assert brier[1] < 0.8 * brier[0]


def test_adapting_undoes_a_speakers_shift(trained):
    shifted = [1.2 * x + 1 for x in TRAIN]
    adapted = ht.adapt(trained, shifted, prior_frames=10)
    assert (torch.cat(adapted) - torch.cat(TRAIN)).abs().mean() < 0.15


def test_held_out_data_mends_a_bad_penalty(trained):
    model = copy.deepcopy(trained)
    model.set_weights(100.0, -400.0)
    assert model.predict(TEST) != TRUTH
    for _ in range(2):
        choose_weights(model, model.batches(TRAIN[:20], TEXTS[:20]), progress=False)
    assert model.predict(TEST) == TRUTH


@pytest.mark.parametrize("cells", [1, 500, 10_000])
def test_a_long_recording_is_searched_in_blocks_to_the_same_result(trained, monkeypatch, cells):
    long, text = [torch.cat(TEST)], [" ".join(TRUTH)]
    expected = trained.decide(long)[0], trained.align(long, text)
    monkeypatch.setattr("hmmtorch.models.continuous.searches.BLOCK_CELLS", cells)
    found = trained.decide(long)[0]
    assert (found.text, found.score) == pytest.approx((expected[0].text, expected[0].score))
    assert trained.align(long, text) == expected[1]


def test_what_does_not_fit_is_said_so(trained):
    assert trained.predict([TEST[0][:1], TEST[0][:4]]) == [None, ""]
    assert trained.decide([TEST[0][:1]])[0] == (None, 0.0, -math.inf)
    assert trained.align([TEST[0][:5]], ["dad"]) == [None]
    with pytest.warns(UserWarning, match="1 of 2 .* too short for their transcripts"):
        ht.fit(copy.deepcopy(trained), [TEST[0], TEST[0][:5]], [TRUTH[0], "dad"], max_iter=1)
    with pytest.raises(ht.InputError, match=r"sequences\[1\] has the word 'AB'.* has 'ab'"):
        ht.fit(transcriber(), TEST[:2], ["ab", "c AB"])
    with pytest.raises(ht.InputError, match="needs labels"):
        ht.fit(transcriber(), TEST)
    with pytest.raises(ht.InputError, match="Call fit first"):
        transcriber().predict(TEST)


@pytest.mark.parametrize(
    "emissions",
    [
        ht.Quantized(2, 16, 3),
        ht.StudentMixture(2, 1, 3),
        ht.Neural(ht.TDNN(3, 4), 2, 4, base=ht.GaussianMixture(2, 1, 3, covariance="full")),
    ],
    ids=lambda x: type(x).__name__,
)
def test_other_emissions_serve(emissions, tmp_path):
    model = ht.Transcriber(emissions, ht.Lexicon(WORDS), context="left", lm_weight=2)
    ht.fit(model, TRAIN, TEXTS, max_iter=2)
    ht.save(model, tmp_path / "model")
    assert sum(map(str.__eq__, ht.load(tmp_path / "model").predict(TEST), TRUTH)) >= 11


def test_threads_decide_alike_and_leave_the_scale_alone(trained):
    model, scales = copy.deepcopy(trained), set()
    model.confidence_scale, noisy = 0.05, [x + 2 * torch.randn_like(x) for x in TEST]
    expected = copy.deepcopy(model).decide(noisy)
    model.emissions.register_forward_hook(lambda *_: scales.add(model.acoustic_scale))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(model.decide, [noisy] * 8)) == [expected] * 8
    assert scales | {model.acoustic_scale} == {None}
