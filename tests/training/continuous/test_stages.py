"""Each stage of large-vocabulary training, on synthetic data that only that stage can explain."""

import copy
import itertools

import numpy as np
import pytest
import torch
from toy_speech import QUICK, large_transcriber, sentences

import hmmtorch as ht

POINTS = {"": [0, 0], "a": [6, 0], "b": [0, 6], "c": [-6, 0], "e": [6, 0]}


def spoken(texts, frames_of, rng):
    """Each word is one phone. ``frames_of(left, phone, right)`` gives its rise and its fall."""
    data, states = [], []
    for words in map(str.split, texts):
        around = ["", *words, ""]
        parts = [(("", 0), frames_of("", "", "")[0])]
        for left, phone, right in zip(around, words, around[2:], strict=False):
            parts += [((phone, i), x) for i, x in enumerate(frames_of(left, phone, right))]
        parts.append(parts[0])
        frames = np.concatenate([x for _, x in parts])
        data.append(torch.tensor(frames + rng.normal(0, 0.3, frames.shape)).float())
        states.append([state for state, x in parts for _ in x])
    return data, states


def halves(phone, lengths=(5, 5), extra=()):
    slopes = (4, -4) if phone else (0, 0)
    return [
        np.tile([*POINTS[phone], x, *extra], (n, 1)) * 1.0
        for x, n in zip(slopes, lengths, strict=True)
    ]


def random_texts(phones, count, rng):
    return [" ".join(rng.choice(list(phones), rng.integers(1, 5))) for _ in range(count)]


def model_of(phones, n_inputs, size, splice=0):
    emissions = ht.GaussianMixture(2, 1, size, variance_floor=1e-4)
    options = {"n_inputs": n_inputs, "splice": splice, "speaker_adaptive": False, "lm_weight": 2.0}
    return ht.LargeVocabularyTranscriber(emissions, ht.Lexicon.of_whole_words(phones), 1, **options)


def only_batch(model, *data, **options):
    (batch,) = model.batches(*data, **options)
    return batch


def test_lda_finds_a_feature_that_the_first_projection_drops():
    """Only the fifth feature tells a from e, and training starts on the first four."""
    rng = np.random.default_rng(0)
    texts = random_texts("abe", 100, rng)
    data, _ = spoken(texts, lambda _, x, __: halves(x, extra=[0, 5 * (x == "e")]), rng)
    ht.fit(model := model_of("abe", 5, 4), data[:80], texts[:80], **QUICK)
    assert model.predict(data[80:]) == texts[80:]


def test_mllt_finds_the_axes_that_the_states_share():
    """Each phone spreads along other axes, all oblique. LDA decorrelates only their average."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    spreads = {"": [0.5] * 3, "a": [1.2, 0.1, 0.1], "b": [0.1, 1.2, 0.1], "c": [0.1, 0.1, 1.2]}

    def frames_of(_, phone, __):
        noise = np.pad((rng.normal(size=(5, 3)) * spreads[phone]) @ axes, [(0, 0), (0, 1)])
        return [x + y for x, y in zip(halves(phone, extra=[0]), (noise, -noise), strict=True)]

    texts = random_texts("abc", 120, rng)
    data, states = spoken(texts, frames_of, rng)
    ht.fit(model := model_of("abc", 4, 3), data, texts, **QUICK)
    frames = torch.cat([only_batch(model, [x]).frames[0] for x in data])
    for state in itertools.product("abc", range(2)):
        own = frames[[x == state for x in itertools.chain(*states)]]
        assert (own.T.corrcoef() - torch.eye(3)).abs().max() < 0.25


@pytest.fixture(scope="module")
def speakers():
    """Six speakers, whose voices are shifted by three times the noise."""
    data, texts, _ = sentences(180, noise=0.4)
    names, shifts = [i % 6 for i in range(180)], 1.2 * torch.cat([torch.eye(3), -torch.eye(3)])
    shifted = [x + shifts[name] for x, name in zip(data, names, strict=True)]
    models = [large_transcriber(speaker_adaptive=x) for x in (True, False)]
    for model in models:
        ht.fit(model, shifted, texts, speakers=names, **QUICK | {"max_iter": 0})
    return models


def test_speaker_adaptive_training_takes_the_speakers_out_of_the_variances(speakers):
    def spread(model):
        """Of the frames about their states, relative to that of the states, which come after
        ten of silence and garbage."""
        means, variances = model.emissions.means[10:, 0], model.emissions.covariances[10:, 0]
        return (variances.mean(0).log().sum() - means.T.cov().logdet()).item()

    adaptive, plain = map(spread, speakers)
    assert adaptive < plain - 1


def test_a_new_speaker_is_moved_to_where_the_training_speakers_were(speakers):
    model, (data, texts, _) = speakers[0], sentences(200, seed=1, noise=0.4)
    fixed = copy.deepcopy(model)
    fixed.speaker_adaptive = False

    def distance(model, labels):
        frames = (
            torch.cat(model.batches(x, labels, speakers=["new"] * 200).sequences(np.arange(200)))
            for x in (data, [x + torch.tensor([1.2, -1.2, 0]) for x in data])
        )
        return torch.sub(*frames).norm(dim=1).mean()

    for labels in (texts, None):
        assert distance(model, labels) < 0.3 * distance(fixed, labels)


def test_a_state_follows_the_neighbour_on_the_side_that_changes_it():
    """The rise of a is lower after b. A b that comes next changes nothing."""
    rng = np.random.default_rng(0)

    def frames_of(left, phone, _):
        rise, fall = halves(phone, extra=[0])
        return rise - [0, 3 * (left + phone == "ba"), 0, 0], fall

    texts = random_texts("abc", 200, rng)
    data, _ = spoken(texts, frames_of, rng)
    ht.fit(model := model_of("abc", 4, 3), data, texts, **QUICK)
    for left, right in itertools.product("bc", repeat=2):
        said = [f"{left} a {right}"]
        batch = only_batch(model, spoken(said, frames_of, rng)[0], said)
        rise = slice(15, 20)  # After 5 frames of silence, and 10 of the first word.
        state = model.units.state((left, "a", right, "alone", 0))
        assert model.best_states(batch)[0, rise].tolist() == [state] * 5
        assert (batch.frames[0, rise].mean(0) - model.emissions.means[state, 0]).norm() < 2


@pytest.mark.parametrize("method", ["viterbi", "baum_welch"])
def test_a_state_that_lasts_n_frames_is_left_once_in_n(method):
    rng = np.random.default_rng(0)
    texts = random_texts("abc", 60, rng)
    data, _ = spoken(texts, lambda _, x, __: halves(x, (10, 3), [0]), rng)
    ht.fit(model := model_of("abc", 4, 3), data, texts, **QUICK | {"method": method})
    states = [model.units.state(("b", "a", "c", "alone", i)) for i in range(2)]
    stay, leave = model.transitions().exp()[states].T.tolist()
    assert leave == pytest.approx([1 / 10, 1 / 3], abs=0.01)
    assert stay == pytest.approx([9 / 10, 2 / 3], abs=0.01)
